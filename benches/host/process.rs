//! Commands from exec to exit: `set` beside a C program that only prints its version, and `pulse`.

use std::env;
use std::process::{Command, Stdio};

use crate::machine::Machine;
use crate::plant::{Plant, line};
use crate::stats::{Samples, rounds};
use crate::table::{Row, Target, Unit};

const RUNS: usize = 2000;

pub fn rows(_: &Machine) -> Vec<Row> {
    let (alone, served) = (Plant::small(), Plant::small());
    let _daemon = served.serve();
    let ways = [
        ("direct", 2.5, &alone, blinker(|| alone.command())),
        (
            "through the daemon",
            2.2,
            &served,
            blinker(|| served.client_command()),
        ),
    ];
    let mut gpioget = gpioget();
    let rows = ways.map(|(way, limit, plant, mut blink)| {
        let (mut ours, mut theirs) = (Samples::default(), Samples::default());
        plant.run("reinit");
        plant.take_history();
        for run in rounds(RUNS) {
            ours.time(|| finish(&mut blink[run % 2]));
            theirs.time(|| finish(&mut gpioget));
        }
        assert_eq!(
            plant.take_history().len(),
            ours.count(),
            "the pin did not follow"
        );
        Row {
            work: format!("`dio8255 set`, whole process, {way}"),
            unit: Unit::Nanoseconds,
            ours: ours.median(),
            beside: "`gpioget --version`",
            theirs: theirs.median(),
            target: Target::AtMost(limit),
        }
    });
    rows.into_iter().chain([pulse(&alone)]).collect()
}

/// With no service, a pulse starts a temporary daemon and its supervisor, and waits for both to end.
fn pulse(plant: &Plant) -> Row {
    let (mut pulse, mut blink) = (plant.command(), blinker(|| plant.command()));
    pulse.args(["pulse", &line(1), "1ms"]);
    let (mut ours, mut theirs) = (Samples::default(), Samples::default());
    for run in rounds(RUNS / 4) {
        ours.time(|| finish(&mut pulse));
        theirs.time(|| finish(&mut blink[run % 2]));
    }
    Row {
        work: "`dio8255 pulse NAME 1ms`, whole process, no service".into(),
        unit: Unit::Nanoseconds,
        ours: ours.median(),
        beside: "`dio8255 set`, direct",
        theirs: theirs.median(),
        target: Target::None,
    }
}

/// The commands that turn a line on, and off.
pub fn blinker(base: impl Fn() -> Command) -> [Command; 2] {
    ["on", "off"].map(|value| {
        let mut command = base();
        command.arg("set").arg(format!("{}={value}", line(0)));
        command.stdout(Stdio::null());
        command
    })
}

pub fn finish(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?} failed");
}

/// By its whole path, and with no environment, as ours is run.
fn gpioget() -> Command {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut places = env::split_paths(&path).map(|dir| dir.join("gpioget"));
    let program = places.find(|place| place.is_file());
    let mut command = Command::new(program.expect("gpioget is missing; install gpiod"));
    command.arg("--version").env_clear();
    command.stdin(Stdio::null()).stdout(Stdio::null());
    command
}
