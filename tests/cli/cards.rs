//! Naming a card, and telling whether it is there.

use std::fs;

use crate::common::{Rig, both};

const RELAY: &str = "line.relay = { pin = 'A0', direction = 'output', active_low = true }\n";

fn plant(model: &str, lines: &str) -> String {
    let base = if model.starts_with("pci") {
        ""
    } else {
        ", base = 0x300"
    };
    format!("card.rack = {{ model = '{model}'{base} }}\n{lines}")
}

fn answered(rig: &Rig) -> bool {
    rig.json("status")["cards"][0]["answered"]
        .as_bool()
        .unwrap()
}

#[test]
fn init_takes_the_printed_name_and_as_many_relays_as_the_card_has() {
    let rig = Rig::new("");
    let init = |args: &str| {
        let _ = fs::remove_file(rig.path("new.toml"));
        rig.run(&format!("--config new.toml init {args}"))
    };
    init("PCI-DIO-96 --relays 97 --active-low").fails(2, &["96 lines"]);
    init("PCI-DIO-24").fails(2, &["pci-dio24 for the MCC", "acces-pci-dio-24h for"]);
    assert!(init("8255@0x1B0").stdout.contains("generic at 0x1b0"));
    assert!(
        init("PCI-DIO-96 --relays 96 --active-low")
            .stdout
            .contains("ni-pci-dio-96")
    );
    rig.ok("--config new.toml set relay96=on");
    assert_eq!(rig.ok("--config new.toml get --numeric 3.C"), "127");
}

#[test]
fn a_list_of_bases_is_taken_as_text_and_an_array_is_shown_that_way() {
    let file = |base: &str| Rig::new(&format!("card.x = {{ model = '8255', base = {base} }}"));
    file("'0x300,0x304'").ok("get 1.A");
    file("[0x300, 0x304]")
        .run("check")
        .fails(2, &["base = \"0x300,0x304\""]);
}

#[test]
fn init_and_check_mention_the_glitch_only_where_it_reaches_an_active_low_output() {
    let mentions = |config: &str| Rig::new(config).ok("check").contains("glitch");
    assert!(mentions(&plant("pc-dio24", RELAY)));
    assert!(!mentions(&plant(
        "pc-dio24",
        &RELAY.replace("true", "false")
    )));
    assert!(!mentions(&plant("pcm-3724", RELAY)));
    let rig = Rig::new("");
    assert!(
        rig.ok("--config a.toml init pci-dio24 --relays 1 --active-low")
            .contains("glitch")
    );
    assert!(!rig.ok("--config b.toml init pci-dio24").contains("glitch"));
}

#[test]
fn an_empty_slot_fails_set_up_though_no_output_rests_low() {
    for first in ["serve", "set relay=off", "reinit"] {
        let rig = Rig::new(&plant("pc-dio24", RELAY));
        rig.ok("sim fault absent");
        rig.run(first).fails(5, &["no card answers", "address"]);
        rig.run("get B").fails(5, &["no card answers"]);
        assert!(!answered(&rig));
        rig.ok("sim fault none");
        rig.ok("reinit");
        assert!(answered(&rig));
        rig.ok("get B");
    }
}

#[test]
fn set_up_reads_one_port_inside_the_glitch_only_where_that_is_needed_and_allowed() {
    let resting_low = RELAY.replace("true", "false");
    let unverified = plant("pc-dio24", RELAY).replace(" }\nline", ", verify = false }\nline");
    for (config, reads) in [
        (plant("cio-dio48", RELAY), 1),
        (plant("generic", RELAY), 1),
        (plant("pc-dio24", &resting_low), 0),
        (plant("pci-dio24h", RELAY), 0),
        (unverified, 0),
    ] {
        let rig = Rig::new(&config);
        rig.ok("reinit");
        let cycles = rig.cycles();
        let writes = rig.writes();
        let at = |write: &String| cycles.iter().position(|cycle| cycle == write).unwrap();
        assert_eq!(
            at(&writes[1]) - at(&writes[0]) - 1,
            reads,
            "{config}{cycles:?}"
        );
    }
}

#[test]
fn a_card_that_may_keep_its_latches_gets_a_warning_and_no_fault() {
    let rig = Rig::new(&plant("generic", RELAY));
    rig.ok("sim fault absent");
    let outcome = rig.run("set relay=off");
    assert!(outcome.stderr.contains("not been seen to answer"));
    assert_eq!(rig.json("status")["faults"], serde_json::json!([]));
    assert!(!answered(&rig));
}

#[test]
fn status_remembers_that_a_card_answered_until_it_is_set_up_again() {
    both(&plant("generic", RELAY), |rig| assert!(answered(rig)));
    both(&plant("pci-dio24h", RELAY), |rig| {
        assert!(!answered(rig));
        rig.ok("set relay=on");
        rig.ok("set relay=off");
        assert!(answered(rig));
        assert!(rig.ok("status").contains(" yes\n"));
        rig.ok("reinit");
        assert!(!answered(rig));
        rig.ok("sim drive B0=0");
        assert!(answered(rig));
    });
}

#[test]
fn a_card_with_gates_is_read_only_once_set_up_has_opened_them() {
    let rig = Rig::new(&plant("pcm-3724", RELAY));
    rig.ok("sim drive B0=0");
    rig.refuses("get B0", 3, &["gates", "reinit"]);
    rig.ok("set relay=on");
    assert_eq!(rig.ok("get --numeric B"), "254");
    assert_eq!((rig.level("A0"), rig.level("A1")), (0, 1));
}

#[test]
fn init_asks_for_the_polarity_and_puts_inputs_on_the_next_free_port() {
    let rig = Rig::new("");
    let init = |args: &str| rig.run(&format!("--config new.toml init pc-dio24@0x210 {args}"));
    init("--relays 8").fails(2, &["--active-low or --active-high", "to ground"]);
    init("--relays 8 --active-low --active-high").fails(2, &[]);
    init("--active-high").fails(2, &["--relays"]);
    init("--relays 9 --active-high --inputs 9").fails(2, &["8 lines"]);
    assert!(!rig.path("new.toml").exists());
    init("--relays 3 --active-high --inputs 2").ok();
    rig.ok("--config new.toml sim drive A=0 B1=low");
    rig.ok("--config new.toml set relay2=on");
    let seen = rig.ok("--config new.toml get A in1 in2");
    assert_eq!(seen, "A=0x02\nin1=off\nin2=on");
}
