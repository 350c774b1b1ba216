//! `health` and `metrics`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::{Rig, assert_mentions, until};
use crate::inputs::miss_scans;
use crate::plants::{RULES, lines};

const PUMP_HOUSE: &str = r#"
pump = { pin = "A0", direction = "output", feedback = { line = "aux", within = "10min" } }
"förder" = { pin = "A1", direction = "output", description = 'The "old" C:\belt, 泵' }
speed = { pin = "C0-C3", direction = "output" }
aux = { pin = "B0", direction = "input", active_low = true }
water = { pin = "B1", direction = "input", count = "falling", unit = "L", scale = 0.5 }
"#;

#[track_caller]
fn assert_health(rig: &Rig, code: i32, words: &[&str]) {
    let outcome = rig.run("health");
    let word = ["OK: ", "WARNING: ", "CRITICAL: ", "UNKNOWN: "][code as usize];
    assert_eq!(
        (outcome.code, outcome.stdout.lines().count()),
        (code, 1),
        "{}",
        outcome.report()
    );
    assert!(outcome.stdout.starts_with(word), "{}", outcome.stdout);
    assert_mentions(&outcome.stdout, words);
}

#[track_caller]
fn assert_samples(text: &str, samples: &[&str]) {
    for sample in samples {
        assert!(
            text.lines().any(|line| line == *sample),
            "no {sample} in:\n{text}"
        );
    }
}

#[test]
fn with_no_daemon_neither_touches_a_card() {
    let rig = Rig::direct(RULES);
    assert_health(&rig, 2, &["no daemon"]);
    assert_samples(&rig.ok("metrics"), &["dio8255_up 0", "dio8255_health 2"]);
    assert_eq!(rig.cycles(), [""; 0]);
}

#[test]
fn a_fault_and_a_trip_are_critical_until_they_end() {
    let rig = Rig::served(RULES);
    rig.untouched("health", || assert_health(&rig, 0, &[]));
    rig.ok("sim fault absent");
    assert_health(&rig, 2, &["rack"]);
    let metrics = rig.ok("metrics");
    assert!(
        !metrics.contains("dio8255_card_faults{card=\"rack\"} 0"),
        "{metrics}"
    );
    assert!(!metrics.contains("dio8255_line_value"), "{metrics}");
    rig.ok("sim fault none");
    assert_health(&rig, 0, &[]);

    rig.ok("set heater=on");
    rig.ok("sim advance 11min");
    assert_health(&rig, 2, &["watchdog control has tripped"]);
    assert_samples(
        &rig.ok("metrics"),
        &[r#"dio8255_watchdog_tripped{watchdog="control"} 1"#],
    );
    let expected = json!({"health": "critical", "problems": ["watchdog control has tripped"]});
    assert_eq!(rig.run("health --json").stdout.trim(), expected.to_string());
    rig.ok("clear control");
    assert_health(&rig, 0, &[]);
}

#[test]
fn a_changed_file_is_a_warning_until_it_is_in_force() {
    let rig = Rig::served(RULES);
    rig.configure(format!("{RULES}# changed"));
    assert_health(&rig, 1, &["reload"]);
    assert_samples(
        &rig.ok("metrics"),
        &["dio8255_reload_pending 1", "dio8255_health 1"],
    );
    rig.ok("reload");
    assert_health(&rig, 0, &[]);
}

#[test]
fn a_file_that_is_gone_or_blocks_is_a_warning_and_has_no_series() {
    let rig = Rig::served(RULES);
    let file = rig.path("config.toml");
    std::fs::remove_file(&file).unwrap();
    assert_health(&rig, 1, &["does not exist"]);
    assert!(!rig.ok("metrics").contains("reload_pending"));
    nix::unistd::mkfifo(&file, nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_health(&rig, 1, &["pipe"]);
}

/// A daemon that has missed two scans or more.
fn with_missed_scans() -> Rig {
    let config = lines(PUMP_HOUSE).replace("base = 0x210", "base = 0x210\npoll = \"500ms\"");
    let rig = Rig::served(&config);
    miss_scans(&rig, 1600);
    until("the warning", || rig.run("health").code == 1);
    rig
}

#[test]
fn a_reboot_of_the_mock_forgets_missed_scans() {
    let rig = with_missed_scans();
    rig.ok("sim reboot");
    assert_health(&rig, 0, &[]);
}

#[test]
fn missed_scans_are_a_warning_for_five_minutes() {
    let rig = with_missed_scans();
    rig.ok("sim advance 4min");
    assert_health(&rig, 1, &["card rack missed"]);
    rig.ok("sim advance 62s");
    assert_health(&rig, 0, &[]);
}

#[test]
fn a_frozen_daemon_is_critical_and_down() {
    let rig = Rig::served(RULES);
    rig.daemon().signal(Signal::SIGSTOP);
    let metrics = rig.start("metrics");
    assert_health(&rig, 2, &["not responding"]);
    assert_samples(&metrics.finish().ok(), &["dio8255_up 0"]);
    rig.daemon().signal(Signal::SIGCONT);
    assert_health(&rig, 0, &[]);
}

#[test]
fn a_mistake_in_the_options_is_unknown_and_not_critical() {
    let rig = Rig::served(RULES);
    for args in [
        "health --verbose",
        "health pump",
        "--verbose health",
        "health --config other.toml",
    ] {
        let outcome = rig.run(args);
        assert_eq!(outcome.code, 3, "{args}");
        assert!(outcome.stdout.starts_with("UNKNOWN: "), "{args}");
        assert_eq!(outcome.stdout.lines().count(), 1, "{args}");
    }
    let said = rig.run("health --json --verbose").stdout;
    assert!(said.contains(r#""health":"unknown""#) && said.contains("--verbose"));
    assert_eq!(rig.run("set health --verbose").code, 2);
}

#[test]
fn metrics_has_values_totals_and_trips_and_keeps_text_as_text() {
    let rig = Rig::served(&lines(PUMP_HOUSE));
    rig.ok("count --set water=41");
    rig.ok("sim drive B1=0");
    rig.ok("set pump=on speed=9");
    rig.ok("sim advance 11min");
    let text = rig.untouched("metrics", || rig.ok("metrics"));
    assert_samples(
        &text,
        &[
            "dio8255_up 1",
            "dio8255_faults 0",
            r#"dio8255_line_value{line="pump"} 0"#,
            r#"dio8255_line_value{line="speed"} 9"#,
            r#"dio8255_line_lifetime_edges{line="water"} 42"#,
            r#"dio8255_line_scale{line="water"} 0.5"#,
            r#"dio8255_line_starts_total{line="pump"} 1"#,
            r#"dio8255_line_tripped{line="pump"} 1"#,
            r#"dio8255_line_info{line="förder",card="rack",direction="output",description="The \"old\" C:\\belt, 泵"} 1"#,
            "# TYPE dio8255_line_on_seconds_total counter",
        ],
    );
    assert_mentions(&text, &["dio8255_line_on_seconds_total{line=\"pump\"} 600"]);
    assert_health(&rig, 2, &["feedback of pump"]);
}

#[test]
fn the_output_file_is_replaced_whole_and_anyone_may_read_it() {
    let mut rig = Rig::served(RULES);
    fs::create_dir(rig.path("out")).unwrap();
    let (write, file) = (
        "umask 077; dio8255 metrics --output out/a.prom",
        rig.path("out/a.prom"),
    );
    assert_eq!(rig.shell(write).finish().ok(), "");
    let old = fs::File::open(&file).unwrap();
    rig.stop(Signal::SIGTERM);
    rig.shell(write).finish().ok();
    assert_samples(&std::io::read_to_string(old).unwrap(), &["dio8255_up 1"]);
    assert_samples(&fs::read_to_string(&file).unwrap(), &["dio8255_up 0"]);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o644);
    assert_eq!(rig.path("out").read_dir().unwrap().count(), 1);
    rig.run("metrics --output out")
        .fails(4, &["out", "not a plain file"]);
    rig.run("metrics --output none/a.prom")
        .fails(4, &["none/a.prom"]);
}
