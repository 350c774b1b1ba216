//! `examples/pump-house`, as shipped, with its contactors played by wires.

use serde_json::{Value, json};

use crate::common::{Client, Rig};

const CONFIG: &str = include_str!("../../examples/pump-house/config.toml");

fn pump_house() -> Rig {
    let mut rig = Rig::new(CONFIG);
    assert_eq!(rig.run("check").stderr, "");
    rig.serve();
    rig.ok("sim wire pump pump_aux --invert --delay 40ms");
    rig.ok("sim wire compressor compressor_aux --invert --delay 40ms");
    rig
}

fn pass(client: &mut Client, duration: &str) {
    client.call("sim.advance", json!({ "duration": duration }));
}

fn set(client: &mut Client, values: Value) {
    client.call("set", json!({ "values": values }));
}

/// Two hours of watering, 20 minutes of air, and 20 L on the meter.
fn day(client: &mut Client) {
    set(client, json!({"pump": true, "bed1": true}));
    pass(client, "1h");
    set(client, json!({"bed1": false, "bed2": true}));
    for closed in [true, false, true, false] {
        client.call("sim.drive", json!({"values": {"water": closed}}));
        pass(client, "15min");
    }
    set(client, json!({"bed2": false, "compressor": true}));
    pass(client, "20min");
    set(client, json!({"compressor": false}));
    pass(client, "1300min");
}

#[test]
fn a_year_with_a_reboot_each_month_ends_with_the_right_totals() {
    let rig = pump_house();
    rig.ok("count --set water=7000");
    let mut client = rig.client();
    for number in 1..=365 {
        day(&mut client);
        if number % 30 == 0 {
            client.call("sim.reboot", json!({}));
            pass(&mut client, "4min");
            rig.run("set compressor=on")
                .fails(3, &["compressor", "min_off"]);
        }
    }
    assert_eq!(rig.ok("count"), "water=7730");
    let status = rig.json("status");
    assert_eq!(status["faults"], json!([]));
    // The machine's own clock runs on beside the mock's, which adds seconds but not minutes.
    let usage = |line: &Value| {
        (
            line["starts"].as_u64(),
            line["on_time_ms"].as_u64().map(|ms| ms / 1_200_000),
        )
    };
    assert_eq!(usage(&status["lines"][0]), (Some(365), Some(365 * 6)));
    assert_eq!(usage(&status["lines"][1]), (Some(365), Some(365)));
}

#[test]
fn the_pump_stops_before_a_limit_closes_its_last_valve() {
    let rig = pump_house();
    rig.run("set pump=on").fails(3, &["pump", "only_while_any"]);
    rig.forget();
    rig.ok("set pump=on bed1=on");
    rig.ok("sim advance 3h");
    let mut moves = rig.moves();
    moves.retain(|pin| pin.starts_with('A'));
    assert_eq!(moves, ["A2=1", "A0=1", "A0=0", "A2=0"]);
}

#[test]
fn a_contactor_that_does_not_pull_in_stays_locked_out_until_it_is_cleared() {
    let rig = pump_house();
    rig.ok("sim drive pump_aux=off");
    rig.ok("set pump=on bed1=on");
    rig.ok("sim advance 1min");
    assert_eq!(rig.ok("get pump"), "pump=off");
    rig.run("set pump=on").fails(3, &["feedback", "clear pump"]);
    rig.ok("sim wire pump pump_aux --invert --delay 40ms");
    rig.ok("clear pump");
    rig.ok("set pump=on");
    rig.ok("sim advance 1min");
    assert_eq!(rig.ok("get pump"), "pump=on");
}
