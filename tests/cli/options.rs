//! Global options, the environment and help.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::common::{BINARY, Job, Rig, assert_mentions, both};
use crate::plants::PLAIN;

#[test]
fn options_go_before_or_after_the_command() {
    let rig = Rig::new(PLAIN);
    let options = "--mock --run-dir run --config config.toml --json";
    for args in [
        format!("{options} toggle lamp"),
        format!("toggle {options} relay1"),
        format!("toggle relay2 {options}"),
    ] {
        let mut command = rig.command(&args);
        command
            .env("DIO8255_RUN_DIR", "elsewhere")
            .env("DIO8255_CONFIG", "missing.toml");
        assert_mentions(&Job::start(&mut command).finish().ok(), &["\":true}"]);
    }
    assert_eq!(rig.level("A"), 0xfc);
    assert!(!rig.path("elsewhere").exists());
}

#[test]
fn the_mock_without_a_file_is_the_built_in_plant() {
    let rig = Rig::new("");
    let run = |args: &str| rig.ok(&format!("--config /dev/null {args}"));
    run("set relay1=on relay8=on");
    run("sim drive in1=on in8=on");
    assert_eq!(run("sim pins"), "A=0x7e\nB=0x7e\nC=0xff");
    assert_eq!(run("get").lines().count(), 16);
    assert_mentions(&run("status"), &["rack", "pc-dio24"]);
}

#[test]
fn a_named_file_that_is_missing_is_an_error_even_on_the_mock() {
    let rig = Rig::new(PLAIN);
    let outcome = rig.run("--config missing.toml set relay1=on");
    outcome.fails(2, &["missing.toml"]);
    assert_eq!(rig.writes(), [""; 0]);
}

#[test]
fn one_card_needs_no_file() {
    let rig = Rig::new("");
    let run = |args: &str| {
        let mut command = rig.command(args);
        command
            .env_remove("DIO8255_CONFIG")
            .env("DIO8255_CARD", "pc-dio24@0x210");
        Job::start(&mut command).finish()
    };
    run("set A0=0").fails(3, &["input", "mode"]);
    run("mode A=out").ok();
    run("set A0=0 --card PC-DIO24@210h").ok();
    assert_eq!(run("get").ok(), "A=0xfe\nB=0xff\nC=0xff");
    assert_eq!(run("sim pins A").ok(), "A=0xfe");
    run("get --card pc-dio42@0x210").fails(2, &["pc-dio24"]);
    run("get --card pc-dio24@0x3f8").fails(2, &["serial"]);
}

#[test]
fn an_unknown_backend_is_refused_with_the_known_ones() {
    let rig = Rig::direct(PLAIN);
    rig.refuses("--backend telepathy set lamp=on", 2, &["ioperm"]);
    rig.ok("--backend auto set lamp=on");
    assert_eq!(rig.moves(), ["A2=1"]);
}

#[test]
fn nothing_falls_back_to_the_mock() {
    let rig = Rig::served(PLAIN);
    for value in [None, Some("0")] {
        // With no file there is no real card that the command could reach.
        let mut command = rig.command("--config missing.toml set lamp=on");
        match value {
            Some(value) => command.env("DIO8255_MOCK", value),
            None => command.env_remove("DIO8255_MOCK"),
        };
        let outcome = rig.untouched("a real command", || Job::start(&mut command).finish());
        outcome.fails(2, &["missing.toml"]);
    }
}

#[test]
fn an_empty_mock_variable_is_not_taken_for_no() {
    let rig = Rig::new(PLAIN);
    let mut command = rig.command("--config missing.toml get");
    let outcome = Job::start(command.env("DIO8255_MOCK", "")).finish();
    outcome.fails(2, &["mock"]);
}

#[test]
fn a_json_error_is_one_object_on_standard_error() {
    both(PLAIN, |rig| {
        let outcome = rig.run("--json set door=on");
        outcome.fails(3, &["\"kind\":\"input\""]);
        assert!(
            serde_json::from_str::<Value>(&outcome.stderr)
                .unwrap()
                .is_object()
        );
        assert_eq!(outcome.stdout, "");
    });
}

#[test]
fn the_mock_keeps_everything_under_mock() {
    both(PLAIN, |rig| {
        rig.ok("set lamp=on");
        let entries = fs::read_dir(rig.path("run")).unwrap();
        let names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
        assert_eq!(names, ["mock"]);
    });
}

#[test]
fn the_mock_defaults_to_a_private_directory() {
    let rig = Rig::new(PLAIN);
    for variable in ["XDG_RUNTIME_DIR", "TMPDIR"] {
        let home = rig.path(variable);
        fs::create_dir(&home).unwrap();
        let mut command = rig.command("toggle lamp");
        command.env_remove("DIO8255_RUN_DIR").env(variable, &home);
        assert_eq!(Job::start(&mut command).finish().ok(), "lamp=on");
        let made = fs::read_dir(&home).unwrap().next().unwrap().unwrap();
        assert_eq!(made.metadata().unwrap().permissions().mode() & 0o777, 0o700);
        assert!(made.path().join("mock").is_dir());
    }
}

#[test]
fn json_output_is_one_value_a_line() {
    both(PLAIN, |rig| {
        rig.ok("set lamp=on");
        for args in [
            "get",
            "toggle relay1",
            "mode",
            "status",
            "check",
            "sim pins",
            "sim log",
            "sim history",
        ] {
            let output = rig.ok(&format!("--json {args}"));
            assert!(!output.is_empty(), "{args}");
            for line in output.lines() {
                assert!(
                    serde_json::from_str::<Value>(line).is_ok(),
                    "{args}: {line}"
                );
            }
        }
    });
}

#[test]
fn every_command_has_help_with_an_example() {
    let rig = Rig::new(PLAIN);
    let overview = rig.ok("--help");
    let commands = "get set toggle test mode bsr status check serve reload pulse hold wait \
                    watch count watchdog safe reinit send recv sim";
    for command in commands.split(' ') {
        assert_mentions(&overview, &[&format!("  {command} ")]);
        assert_mentions(&rig.ok(&format!("{command} --help")), &["example"]);
    }
    assert_mentions(&rig.ok("--version"), &[env!("CARGO_PKG_VERSION")]);
}

#[test]
fn help_groups_the_commands_and_points_to_the_manual() {
    let rig = Rig::new(PLAIN);
    for args in ["--help", "-h", "help"] {
        let help = rig.ok(args);
        let starts = [
            "Outputs:\n  set ",
            "Inputs:\n  get ",
            "The service:\n",
            "Cards:\n",
            "The mock:\n  sim ",
            "--reason",
            "Manual:\n",
        ];
        let places =
            starts.map(|start| help.find(start).unwrap_or_else(|| panic!("{start}{help}")));
        assert!(places.is_sorted(), "{help}");
    }
}

#[test]
fn a_mistyped_command_exits_2_and_touches_nothing() {
    let rig = Rig::new(PLAIN);
    rig.refuses("sett lamp=on", 2, &["set"]);
    rig.refuses("set --froce lamp=on", 2, &["--froce"]);
    rig.refuses("", 2, &["usage"]);
}

#[test]
fn an_argument_that_is_not_utf_8_exits_2() {
    use std::os::unix::ffi::OsStrExt;
    let rig = Rig::new(PLAIN);
    let mut command = rig.program(BINARY);
    command
        .arg("set")
        .arg(std::ffi::OsStr::from_bytes(b"\xff=on"));
    Job::start(&mut command).finish().fails(2, &["UTF-8"]);
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    both(PLAIN, |rig| {
        rig.shell("dio8255 get >/dev/full").finish().fails(4, &[]);
    });
}

#[test]
fn closed_standard_streams_send_no_text_into_the_run_directory() {
    both(PLAIN, |rig| {
        for closed in ["2>&-", "<&- 2>&-", "<&- >&- 2>&-"] {
            let toggle = format!("DIO8255_LOG=info dio8255 toggle lamp {closed}");
            let script = format!("{toggle}; ! grep -ar lamp=o run");
            rig.shell(&script).finish().ok();
        }
        assert_eq!(rig.ok("get lamp"), "lamp=on");
    });
}

#[test]
fn a_mistake_in_the_arguments_is_json_too() {
    let rig = Rig::new(PLAIN);
    for (args, cause) in [
        ("--json pulse lamp 10m", "10m"),
        ("set --json", "NAME=VALUE"),
    ] {
        let outcome = rig.run(args);
        outcome.fails(2, &[cause]);
        let error: serde_json::Value = serde_json::from_str(&outcome.stderr).unwrap();
        assert_eq!(error["error"]["data"]["kind"], "usage");
    }
    assert!(rig.ok("--json set --help").contains("Examples"));
}
