//! `only_while_any`: a pump that may run while any of its valves is open.

use nix::sys::signal::Signal::SIGTERM;

use crate::common::{Rig, assert_mentions, both};
use crate::plants::lines;
use crate::timers::{hold, raise};

fn plant() -> String {
    lines(
        "pump = { pin = 'A0', direction = 'output', only_while_any = { bed1 = 'on', bed2 = 'on', tap = 'on' } }
         bed1 = { pin = 'A1', direction = 'output' }
         bed2 = { pin = 'A2', direction = 'output', max_on = '1h' }
         tap = { pin = 'B0', direction = 'input', active_low = true }",
    )
}

#[test]
fn a_start_is_refused_while_no_condition_holds() {
    let words = ["pump", "only_while_any", "bed1=on or bed2=on or tap=on"];
    both(&plant(), |rig| {
        for args in ["pulse pump 1s", "hold A0=1 -- true", "hold A=1 -- true"] {
            rig.refuses(args, 3, &words);
        }
    });
    let rig = Rig::served(&plant());
    for args in ["set pump=on", "toggle A0", "set A=1"] {
        rig.refuses(args, 3, &words);
    }
    Rig::direct(&plant()).refuses("set pump=on bed1=on", 3, &["only_while_any", "daemon"]);
}

#[test]
fn the_pump_stops_before_max_on_closes_the_last_valve() {
    let mut rig = Rig::served(&plant());
    rig.ok("set A=0x07");
    rig.ok("set bed1=off");
    assert_mentions(&rig.ok("status"), &["only_while_any"]);
    rig.forget();
    rig.ok("sim advance 1h");
    assert_eq!(rig.writes(), ["write a 0x04", "write a 0x00"]);
    let log = rig.stop(SIGTERM).report();
    assert_mentions(&log, &["pump=off (rule only_while_any)"]);
}

#[test]
fn a_handover_in_one_command_does_not_drop_the_pump() {
    let rig = Rig::served(&plant());
    rig.ok("set pump=on bed1=on");
    rig.forget();
    for args in ["set bed1=off bed2=on", "set A0-A2=3", "toggle A1 A2"] {
        rig.ok(args);
    }
    let (there, back) = (["A2=1", "A1=0"], ["A1=1", "A2=0"]);
    assert_eq!(rig.moves(), [there, back, there].concat());
}

#[test]
fn a_pulse_ends_with_the_last_output_or_input_that_allows_it() {
    both(&plant(), |rig| {
        rig.ok("set bed1=on");
        let pulse = raise(rig, "pulse pump 1h", "A0");
        let valve = hold(rig, "bed2=on");
        rig.ok("set bed1=off");
        assert_eq!(rig.level("A0-A2"), 0x05);
        valve.finish().ok();
        pulse.finish().fails(3, &["only_while_any"]);

        rig.ok("sim drive tap=on");
        let pulse = raise(rig, "pulse pump 1h", "A0");
        rig.ok("sim drive tap=off");
        pulse.finish().fails(3, &["only_while_any"]);
        assert_eq!(rig.level("A0-A2"), 0);
    });
}

#[test]
fn another_command_stops_the_pump_before_it_closes_the_last_valve() {
    let debounced = plant().replace("active_low", "debounce = '5ms', active_low");
    for plant in [plant(), debounced] {
        both(&plant, |rig| {
            rig.ok("set bed1=on");
            let pulse = raise(rig, "pulse pump 1h", "A0");
            rig.forget();
            rig.ok("set bed1=off");
            assert_eq!(rig.moves(), ["A0=0", "A1=0"]);
            pulse.finish().fails(3, &["only_while_any"]);

            rig.ok("set bed1=on");
            rig.ok("sim drive tap=on");
            let job = hold(rig, "pump=on");
            rig.ok("set bed1=off");
            job.finish().ok();
            rig.ok("sim drive tap=off");
        });
    }
}

#[test]
fn a_reload_keeps_the_pump_on_and_a_restart_or_reinit_ends_it() {
    let mut rig = Rig::served(&plant());
    rig.ok("set pump=on bed1=on");
    rig.configure(plant().replace("bed1 = 'on', ", ""));
    rig.refuses("reload", 3, &["pump is on"]);
    rig.configure(plant().replace("bed2 = 'on', ", ""));
    rig.untouched("the reload", || rig.ok("reload"));
    rig.kill_with_helpers();
    rig.serve();
    assert_eq!(rig.level("A0-A2"), 0x02);
    rig.ok("set pump=on");
    rig.ok("reinit");
    rig.refuses("set pump=on", 3, &["bed1=on or tap=on"]);
}
