//! The C example, built with every warning as an error.

use nix::sys::signal::Signal;

use crate::PLANT;
use crate::common::{Job, Outcome, Rig};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/c/ports.c");

fn built() -> Rig {
    let rig = Rig::served(PLANT);
    let strict = "-std=c99 -pedantic -O2 -Wall -Wextra -Werror -o ports".split(' ');
    let compiler = Job::start(rig.program("cc").args(strict).arg(SOURCE));
    compiler.finish().ok();
    rig
}

fn ports(rig: &Rig, args: &str) -> Outcome {
    let mut command = rig.program(rig.path("ports"));
    Job::start(command.arg(rig.socket()).args(args.split(' '))).finish()
}

#[test]
fn the_c_example_writes_and_reads_ports_pins_and_lines() {
    let rig = built();
    rig.ok("sim drive rack:B=0x5a");
    assert_eq!(ports(&rig, "rack:CL=0xa pump=1 rack:A1=1").ok(), "");
    let levels = ["rack:CL", "rack:A0", "rack:A1"].map(|pin| rig.level(pin));
    assert_eq!(levels, [0xa, 0, 1]);
    assert_eq!(
        ports(&rig, "rack:B pump forward speed=9 speed").ok(),
        "rack:B=0x5a\npump=0x01\nforward=0x00\nspeed=0x09"
    );
}

#[test]
fn the_c_example_stops_at_a_failure_with_the_commands_status() {
    let mut rig = built();
    ports(&rig, "forward=1").ok();
    for (args, code, word) in [
        ("reverse=1 lamp=1", 3, "interlock"),
        ("door=1", 3, "input"),
        ("lmap=1", 2, "lamp"),
        ("speed=16", 2, "speed"),
        ("speed=010", 2, "number"),
        ("speed=-1", 2, "number"),
        ("speed=", 2, "number"),
        ("speed=1x", 2, "number"),
        ("speed=99999999999999999999999", 2, "speed"),
        ("lamp\":1,\"pump=1", 2, "not the name"),
        (&"x".repeat(600), 2, "not the name"),
    ] {
        rig.untouched(args, || ports(&rig, args).fails(code, &[word]));
    }
    rig.ok("sim fault absent rack");
    ports(&rig, "speed=5").fails(5, &["speed"]);
    rig.stop(Signal::SIGTERM);
    ports(&rig, "lamp").fails(4, &["dio8255.sock"]);
}
