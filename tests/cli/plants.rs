//! Configs that several topics share. Their timers are far longer than any test, so only
//! `sim advance` makes one fall due.

/// A card with no lines.
pub const CARD: &str = r#"
[card.rack]
model = "pc-dio24"
base = 0x210
"#;

/// No rules. The mode word is 0x8a, and with all off the pins are A=0xfb, B=0xff, C=0xf0.
pub const PLAIN: &str = r#"
[card.rack]
model = "pc-dio24"
base = 0x210

[line]
relay1 = { pin = "A0", direction = "output", active_low = true }
relay2 = { pin = "A1", direction = "output", active_low = true }
lamp = { pin = "A2", direction = "output" }
door = { pin = "B0", direction = "input", active_low = true }
ready = { pin = "B1", direction = "input" }
speed = { pin = "C0-C3", direction = "output" }
"#;

/// One of each rule. Every output is on when high, so with all off A=0x00.
pub const RULES: &str = r#"
[card.rack]
model = "pc-dio24"
base = 0x210

[line]
lamp = { pin = "A0", direction = "output", safe = "hold" }
fan = { pin = "A1", direction = "output", safe = "off" }
valve = { pin = "A2", direction = "output", max_on = "20min" }
pump = { pin = "A3", direction = "output", only_while = { tank_low = "off" } }
forward = { pin = "A4", direction = "output" }
reverse = { pin = "A5", direction = "output" }
heater = { pin = "A6", direction = "output" }
horn = { pin = "A7", direction = "output", safe = "hold" }
tank_low = { pin = "B0", direction = "input", active_low = true }
door = { pin = "B1", direction = "input", active_low = true }
spare = { pin = "C0", direction = "output", max_on = "20min" }

[interlock.motor]
lines = ["forward", "reverse"]
dead_time = "10min"

[watchdog.control]
lines = ["heater"]
timeout = "10min"
"#;

/// [`CARD`] with these entries under `[line]`.
pub fn lines(entries: &str) -> String {
    format!("{CARD}\n[line]\n{entries}\n")
}

/// A config without rules, changed so that a daemon's end leaves all of its lines as they are.
pub fn holding(config: &str) -> String {
    config.replace(r#""output""#, r#""output", safe = "hold""#)
}

/// A minute on the mock's clock.
pub const MINUTE: u64 = 60_000_000_000;
