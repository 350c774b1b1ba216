//! Messages that point a newcomer to the step that was missed.

use crate::common::Rig;

const LAMP: &str = r#"
[card.rack]
model = "pc-dio24"
base = 0x210

[line]
lamp = { pin = "A0", direction = "output", active_low = true }
"#;

#[test]
fn a_file_that_is_edited_but_not_reloaded_is_pointed_out() {
    let rig = Rig::served(LAMP);
    rig.configure(format!(
        "{LAMP}door = {{ pin = \"B0\", direction = \"input\" }}"
    ));
    rig.refuses("get door", 2, &["dio8255 reload"]);
    assert!(rig.ok("doctor").contains("dio8255 reload"));
    let warned = || ["status", "check"].map(|args| rig.run(args).stderr.contains("dio8255 reload"));
    assert_eq!(warned(), [true; 2]);
    rig.ok("reload");
    assert_eq!(warned(), [false; 2]);
}

#[test]
fn doctor_reports_a_fault_that_stands() {
    for rig in [Rig::direct(LAMP), Rig::served(LAMP)] {
        rig.ok("reinit");
        rig.ok("doctor");
        rig.ok("sim fault stuck A0=high");
        assert_eq!(rig.run("set lamp=on").code, 5);
        let doctor = rig.run("doctor");
        assert_eq!(doctor.code, 1);
        assert_eq!(doctor.stdout.matches("A0 (lamp) reads high").count(), 1);
    }
}

#[test]
fn a_card_without_a_file_is_named_after_its_model() {
    let rig = Rig::new("");
    let card = "--config /dev/null --card pc-dio24@0x210";
    let status = rig.ok(&format!("{card} --json status"));
    rig.ok(&format!("{card} get pc-dio24:A0"));
    assert!(status.contains(r#""name":"pc-dio24""#), "{status}");
}

#[test]
fn the_built_in_plant_can_take_a_run_directory_back() {
    let rig = Rig::direct(LAMP);
    rig.ok("set lamp=on");
    rig.refuses(
        "--config /dev/null get relay1",
        2,
        &["config.toml", "sim reboot"],
    );
    rig.ok("--config /dev/null reinit --force");
    assert_eq!(rig.ok("--config /dev/null get relay1").trim(), "relay1=off");
}

#[test]
fn a_hint_that_waits_for_the_file_does_not_hold_up_a_turn_off() {
    let rig = Rig::served(LAMP);
    rig.ok("set lamp=on");
    rig.shell("rm config.toml; mkfifo config.toml")
        .finish()
        .ok();
    let mut client = rig.client();
    let set = |id: u8, name: &str| {
        let params = serde_json::json!({"values": {name: false}});
        serde_json::json!({"jsonrpc": "2.0", "id": id, "method": "set", "params": params})
    };
    client.write(format!("{}\n{}\n", set(1, "lmap"), set(2, "lamp")));
    let (first, second) = (client.receive().unwrap(), client.receive().unwrap());
    assert_eq!(first["id"], 2);
    assert_eq!(rig.ok("sim pins lamp"), "lamp=off");
    assert_eq!(second["error"]["data"]["kind"], "name");
    crate::common::assert_mentions(second["error"]["data"]["fix"].as_str().unwrap(), &["lamp"]);
}

#[test]
fn a_command_that_an_older_daemon_does_not_understand_says_to_restart_it() {
    use std::io::{BufRead, BufReader, Write};

    let rig = Rig::direct(LAMP);
    let listener = std::os::unix::net::UnixListener::bind(rig.socket()).unwrap();
    for (code, message) in [
        (-32601, "no such method"),
        (-32602, "bad params: unknown field `lease`"),
    ] {
        let mut command = rig.command("hold lamp=on -- true");
        let job = crate::common::Job::start(command.env_remove("DIO8255_CONFIG"));
        let (mut stream, _) = listener.accept().unwrap();
        let lines = BufReader::new(stream.try_clone().unwrap()).lines();
        let requests = lines.map(|line| line.unwrap().parse::<serde_json::Value>().unwrap());
        let id = requests.filter_map(|request| request["id"].as_u64()).next();
        let error =
            serde_json::json!({"code": code, "message": message, "data": {"kind": "usage"}});
        writeln!(stream, "{}", serde_json::json!({"id": id, "error": error})).unwrap();
        job.finish().fails(2, &["older", "restart"]);
    }
}
