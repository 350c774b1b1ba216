//! `examples/machine`, run as shipped: a small machine that a shell script sequences.

use std::path::Path;

use nix::sys::signal::Signal::SIGTERM;

use crate::common::{Job, Rig, assert_mentions, until};

const BELT: &str = "A0";
const RAM: &str = "A1";
const RED: &str = "A2";
const GREEN: &str = "A4";

fn turn_ons(rig: &Rig, pin: &str) -> usize {
    let rise = format!("{pin}=1");
    rig.moves().iter().filter(|&change| *change == rise).count()
}

/// Waits until amber has flashed twice more.
fn await_blinking(rig: &Rig) {
    let before = turn_ons(rig, "A3");
    until("blinking", || turn_ons(rig, "A3") >= before + 2);
}

/// Presses start until the belt runs, since a press before the script waits for one is ignored.
fn start_cycle(rig: &Rig) {
    until("a cycle", || {
        rig.ok("sim drive start=off");
        rig.ok("wait start=off");
        rig.ok("sim drive start=on");
        rig.run("wait green=on --timeout 500ms").code == 0
    });
    rig.await_level(BELT, 1);
}

#[test]
fn the_machine_cycles_on_a_press_and_stops_for_the_lid_and_for_stop() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/machine");
    let read = |name| std::fs::read_to_string(folder.join(name)).unwrap();
    let text = read("run.sh");
    assert!(text.lines().count() < 60 && !text.contains("sleep"));
    let mut rig = Rig::direct(&read("config.toml"));
    assert_eq!(rig.run("check").stderr, "");
    rig.ok("sim drive stop=off lid_open=off start=on");
    rig.serve();
    let script = Job::start(&mut rig.program(folder.join("run.sh")));

    // Start is taped down, both now and after each cycle.
    await_blinking(&rig);
    assert_eq!(turn_ons(&rig, BELT), 0);
    start_cycle(&rig);
    rig.ok("sim drive part=on");
    assert_eq!(script.lines(1), ["part done"]);
    rig.ok("sim drive part=off");
    await_blinking(&rig);
    assert_eq!((turn_ons(&rig, BELT), turn_ons(&rig, RAM)), (1, 1));

    // The lid stops the belt, and the script does not wait for its timeout.
    start_cycle(&rig);
    rig.ok("sim drive lid_open=on");
    assert_eq!(script.lines(2)[1], "cycle abandoned");
    rig.await_level(RED, 1);
    assert_eq!((rig.level(BELT), rig.level(GREEN)), (0, 0));
    until("three beeps", || turn_ons(&rig, "A5") == 3);
    rig.ok("sim drive lid_open=off");
    await_blinking(&rig);

    // A short press of stop between two cycles is remembered.
    rig.ok("sim drive stop=on --for 200ms");
    rig.await_level(RED, 1);
    rig.ok("sim drive start=off --for 200ms");
    rig.run("pulse ram 1s").fails(3, &["stop is latched"]);
    let explanation = rig.ok("status ram");
    assert_mentions(
        &explanation,
        &["run.sh", "pushing a part off", "stop is latched"],
    );
    rig.ok("clear stop");
    await_blinking(&rig);
    assert_eq!((turn_ons(&rig, BELT), turn_ons(&rig, RAM)), (2, 1));

    // Stop during a cycle keeps the ram from moving, although the part arrives.
    start_cycle(&rig);
    rig.ok("sim drive stop=on part=on --for 200ms");
    assert_eq!(script.lines(3)[2], "cycle abandoned");
    assert_eq!((rig.level(BELT), turn_ons(&rig, RAM)), (0, 1));

    // SIGTERM ends the script while it waits for a clear, for start, or for a part.
    let assert_ends = |script: Job| {
        assert_eq!(script.stop(SIGTERM).code, 1);
        assert_eq!(rig.level("A") & 0x1f, 0);
    };
    rig.await_level(RED, 1);
    assert_ends(script);
    rig.ok("clear stop");
    for starts in [false, true] {
        let script = Job::start(&mut rig.program(folder.join("run.sh")));
        await_blinking(&rig);
        if starts {
            start_cycle(&rig);
        }
        assert_ends(script);
    }
}
