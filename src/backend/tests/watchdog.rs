use super::Machine;
use crate::backend::Verdict::{self, Ok, Warning};

/// Judges watchdogs that each have an identity and a state.
fn judge(watchdogs: &[(&str, &str)]) -> (Verdict, String) {
    let machine = Machine::new();
    for (n, &(identity, state)) in watchdogs.iter().enumerate() {
        for (name, text) in [("identity", identity), ("state", state), ("timeout", "30")] {
            let path = format!("sys/class/watchdog/watchdog{n}/{name}");
            machine.write(path, format!("{text}\n"));
        }
    }
    let finding = machine.host.hardware_watchdog();
    let fix = finding.fix.unwrap_or_default();
    (finding.verdict, format!("{}; {fix}", finding.message))
}

#[test]
fn only_an_armed_hardware_watchdog_passes() {
    const SOFTDOG: (&str, &str) = ("Software Watchdog", "active");
    let (armed, idle) = (("iTCO_wdt", "active"), ("iTCO_wdt", "inactive"));
    for (watchdogs, verdict, words) in [
        (&[armed][..], Ok, "(iTCO_wdt) is armed"),
        (&[idle, armed], Ok, "after 30 s"),
        (&[idle], Warning, "watchdog0 (iTCO_wdt) is not armed"),
        (&[SOFTDOG, idle], Warning, "WatchdogDevice=/dev/watchdog1"),
        (&[SOFTDOG], Warning, "no hardware watchdog"),
        (&[], Warning, "no hardware watchdog"),
    ] {
        let (found, text) = judge(watchdogs);
        assert!(found == verdict && text.contains(words), "{text}");
        assert_eq!(text.contains("RuntimeWatchdogSec"), verdict == Warning);
    }
}

#[test]
fn a_watchdog_that_shows_no_state_is_not_called_absent() {
    for path in [
        "sys/class/watchdog/watchdog0/dev",
        "sys/class/misc/watchdog/dev",
    ] {
        let machine = Machine::new();
        machine.write(path, "10:130\n");
        let finding = machine.host.hardware_watchdog();
        assert_eq!(finding.verdict, Warning);
        assert!(finding.message.contains("does not show"), "{finding:?}");
    }
}
