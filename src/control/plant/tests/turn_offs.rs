//! No request, failed or not, ends a timer without ending its output.

use super::Bench;

/// A pump with a limit, alone on its port or not, and active high or low.
fn plants() -> impl Iterator<Item = Bench> {
    [(false, false), (false, true), (true, false), (true, true)]
        .into_iter()
        .map(|(pump_low, lamp_low)| {
            Bench::new(&format!(
                "pump = {{ pin = 'A0', direction = 'output', active_low = {pump_low}, max_on = '1s' }}
                 lamp = {{ pin = 'A1', direction = 'output', active_low = {lamp_low} }}"
            ))
        })
}

#[test]
fn whatever_is_asked_while_the_card_is_out_the_pump_stops_once_it_is_back() {
    for request in [
        "pump=on",
        "pump=off",
        "lamp=on",
        "lamp=off",
        "pump=on lamp=on",
    ] {
        for away in [0, 150, 2000] {
            for (index, mut bench) in plants().enumerate() {
                bench.set("pump=on").unwrap();
                bench.absent = true;
                let _ = bench.set(request);
                bench.pass(away);
                bench.absent = false;
                bench.pass(1100);
                assert!(!bench.is_on("pump"), "{request}, {away} ms, plant {index}");
            }
        }
    }
}

#[test]
fn a_pulse_that_ends_while_the_card_is_out_ends_once_it_is_back() {
    for (index, mut bench) in plants().enumerate() {
        bench.pulse("lamp", 50).unwrap();
        bench.absent = true;
        bench.pass(500);
        bench.absent = false;
        bench.pass(100);
        assert!(!bench.is_on("lamp"), "plant {index}");
        assert!(!bench.plant.times_outputs(), "plant {index}");
    }
}

#[test]
fn a_turn_off_that_keeps_failing_does_not_fail_a_later_request() {
    let mut bench = plants().next().unwrap();
    bench.set("pump=on").unwrap();
    bench.stick("pump=on");
    assert!(bench.set("pump=off").is_err());
    bench.pass(100);
    bench.set("pump=on lamp=on").unwrap();
    assert_eq!(bench.timers(), ["max_on pump 1s"]);
}

#[test]
fn a_pending_turn_off_survives_a_reload() {
    let mut bench = plants().next().unwrap();
    bench.set("pump=on").unwrap();
    bench.absent = true;
    bench.pass(1000);
    let renamed = "well = { pin = 'A0', direction = 'output' }";
    bench.reload(renamed).unwrap();
    bench.absent = false;
    bench.pass(100);
    assert!(!bench.is_on("well"));
}

#[test]
fn a_turn_on_that_waits_does_not_undo_a_later_write_with_its_turn_offs() {
    let mut bench = Bench::new(
        "pump = { pin = 'C0', direction = 'output', only_while = { low = 'off' } }
        low = { pin = 'B0', direction = 'input', active_low = true, debounce = '20ms' }
        dial = { pin = ['C4-C5', 'A2-A3'], direction = 'output' }",
    );
    bench.set("pump=on dial=0").unwrap();
    bench.set("dial=7").unwrap();
    bench.pass(21);
    assert!(bench.is_on("pump") && bench.is_on("dial"));
}
