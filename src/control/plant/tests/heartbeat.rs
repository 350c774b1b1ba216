use super::Bench;
use crate::control::plant::Cause;
use crate::error::ErrorKind;

const LINES: &str = "
    alive = { pin = 'C7', direction = 'output', heartbeat = '50ms' }
    horn = { pin = 'C6', direction = 'output' }
    pump = { pin = 'A0', direction = 'output' }
    lamp = { pin = 'A1', direction = 'output' }";

fn beats_in(bench: &mut Bench, millis: u64) -> usize {
    let before = bench.writes().len();
    bench.pass(millis);
    let writes = bench.writes().split_off(before);
    writes.iter().filter(|w| w.contains("alive")).count()
}

#[test]
fn a_heartbeat_is_inverted_once_per_interval_and_never_logged() {
    let mut bench = Bench::new(LINES);
    assert_eq!(beats_in(&mut bench, 1000), 20);
    assert_eq!((bench.log().len(), bench.timers().len()), (0, 0));
    assert!(!bench.plant.times_outputs());
}

#[test]
fn a_heartbeat_stays_off_while_a_turn_off_is_unconfirmed() {
    for noticed_by_a_write in [true, false] {
        let mut bench = Bench::new(LINES);
        bench.stick("pump=on");
        match noticed_by_a_write {
            true => assert!(bench.set("pump=off").is_err()),
            false => bench.read_back(),
        }
        assert!(!bench.is_on("alive"));
        assert_eq!(beats_in(&mut bench, 1000), 0);
        bench.unstick();
        bench.read_back();
        assert!(beats_in(&mut bench, 1000) >= 18);
    }
}

#[test]
fn a_pin_that_will_not_turn_on_does_not_stop_the_heartbeat() {
    let mut bench = Bench::new(LINES);
    bench.stick("horn=off");
    assert!(bench.set("horn=on").is_err());
    assert_eq!(beats_in(&mut bench, 1000), 20);
}

#[test]
fn safe_leaves_the_heartbeat_running_and_a_stop_turns_it_off() {
    let mut bench = Bench::new(LINES);
    bench.plant.go_safe(&Cause::Safe(None));
    bench.run_until_idle();
    assert_eq!(beats_in(&mut bench, 100), 2);
    assert!(bench.is_on("alive"));
    bench.plant.stop_heartbeats();
    bench.run_until_idle();
    assert!(!bench.is_on("alive"));
    assert_eq!(beats_in(&mut bench, 1000), 0);
}

#[test]
fn a_port_write_may_turn_other_lines_off_but_not_the_heartbeat_on() {
    let mut bench = Bench::new(LINES);
    bench.set("horn=on").unwrap();
    assert_eq!(bench.set("CU=15").unwrap_err().kind(), ErrorKind::Refused);
    bench.set("CU=3").unwrap();
    assert!(bench.is_on("alive") && !bench.is_on("horn"));
}

#[test]
fn a_reload_that_removes_the_heartbeat_leaves_its_pin_off() {
    let mut bench = Bench::new(LINES);
    assert!(bench.is_on("alive"));
    bench
        .reload(&LINES.replace(", heartbeat = '50ms'", ""))
        .unwrap();
    assert!(!bench.is_on("alive"));
}
