//! What the file may say, and how `check` points at what it may not.

use crate::common::{Rig, assert_mentions};
use crate::plants::{CARD, PLAIN, RULES, lines};

/// Both `check` and a write refuse the file, and the card sees no bus cycle.
#[track_caller]
fn refused(config: impl AsRef<[u8]>, words: &[&str]) {
    let rig = Rig::new("");
    rig.configure(config);
    for args in ["check", "reinit", "serve"] {
        let outcome = rig.run(args);
        outcome.fails(2, words);
        assert_mentions(&outcome.stderr, &["config.toml"]);
    }
    rig.configure(CARD);
    assert_eq!(rig.cycles(), [""; 0]);
}

#[test]
fn check_touches_no_card() {
    let rig = Rig::new(RULES);
    rig.ok("check");
    assert_eq!(rig.cycles(), [""; 0]);
}

#[test]
fn check_reads_the_file_and_not_the_daemons_copy() {
    let rig = Rig::served(PLAIN);
    rig.configure(PLAIN.replace("active_low", "activ_low"));
    rig.run("check").fails(2, &["activ_low"]);
}

#[test]
fn an_unknown_key_names_the_file_the_line_and_the_nearest_key() {
    let config = "[card.rack]\nmodel = \"pc-dio24\"\nbase = 0x210\n\n\
                  [line.pump]\npin = \"A0\"\ndirection = \"output\"\nactiv_low = true\n";
    refused(config, &["config.toml:8", "activ_low", "active_low"]);
    refused(CARD.replace("base", "bsae"), &["config.toml:4", "base"]);
    refused(RULES.replace("dead_time", "deadtime"), &["dead_time"]);
    refused(RULES.replace("timeout", "timout"), &["timeout"]);
    refused(RULES.replace("[interlock", "[interlocks"), &["interlocks"]);
}

#[test]
fn every_spelling_of_a_base_is_hex() {
    for base in ["0x300", "\"0x300\"", "\"300h\"", "\"300H\""] {
        let rig = Rig::new(&CARD.replace("0x210", base));
        assert_eq!(rig.json("status")["cards"][0]["address"], "0x300", "{base}");
    }
}

#[test]
fn a_decimal_base_is_refused_with_both_readings() {
    refused(CARD.replace("0x210", "300"), &["0x300", "0x12c"]);
}

#[test]
fn a_base_on_a_standard_device_is_refused_unless_forced() {
    for (base, owner) in [("0x3f8", "serial"), ("0x378", "parallel"), ("0x1f0", "ATA")] {
        refused(CARD.replace("0x210", base), &[base, owner, "force"]);
    }
    Rig::new(&CARD.replace("0x210", "0x3f8\nforce = true")).ok("check");
}

#[test]
fn a_base_that_the_model_cannot_have_is_refused() {
    for base in ["0x211", "0x800", "0x10000", "-4"] {
        refused(CARD.replace("0x210", base), &["base"]);
    }
    refused(CARD.replace("base = 0x210", ""), &["base"]);
}

#[test]
fn two_cards_cannot_share_an_address() {
    let twins = format!("{CARD}{}", CARD.replace("rack", "shed"));
    refused(twins, &["rack", "shed"]);
}

#[test]
fn mixed_directions_name_both_lines() {
    let pair = |first, second| {
        lines(&format!(
            "pump = {{ pin = \"{first}\", direction = \"output\" }}\n\
             tank = {{ pin = \"{second}\", direction = \"input\" }}"
        ))
    };
    for (first, second) in [("A0", "A7"), ("B3", "B4"), ("C0", "C3"), ("C2-C5", "C7")] {
        refused(pair(first, second), &["pump", "tank"]);
    }
    Rig::new(&pair("C3", "C4")).ok("check");
}

#[test]
fn a_pin_belongs_to_one_line() {
    refused(PLAIN.replace("A1", "pa0"), &["relay1", "relay2"]);
    refused(PLAIN.replace("A2", "C2"), &["lamp", "speed"]);
}

#[test]
fn a_name_may_not_read_as_a_pin() {
    for name in ["A0", "pb7", "c", "CL", "C0-C3"] {
        refused(PLAIN.replace("lamp", name), &[name, "pin"]);
    }
}

#[test]
fn a_name_that_a_command_could_not_spell_is_refused() {
    for name in [r#""a=b""#, r#""a b""#, r#""a\nb""#, r#""""#, "-x"] {
        refused(PLAIN.replace("lamp", name), &["name"]);
    }
}

#[test]
fn a_bad_value_is_named() {
    for (good, bad, words) in [
        ("\"20min\"", "20", &["unit"][..]),
        ("\"20min\"", "\"20\"", &["unit"]),
        ("\"20min\"", "\"0s\"", &["max_on"]),
        ("\"20min\"", "\"-1s\"", &["-1s"]),
        ("\"A7\"", "\"A8\"", &["A8"]),
        ("\"A7\"", "\"1.A7\"", &["chip"]),
        ("\"A7\"", "\"shed:A7\"", &["shed"]),
        ("\"A7\"", "\"A7-B0\"", &["A7-B0"]),
        ("\"input\"", "\"sideways\"", &["sideways"]),
        ("true", "\"yes\"", &["active_low"]),
        ("pc-dio24", "pc-dio42", &["pc-dio24"]),
        ("safe = \"off\"", "safe = 2", &["fan", "2"]),
        ("safe = \"off\"", "initial = \"high\"", &["high"]),
        ("safe = \"off\"", "debounce = \"5ms\"", &["debounce"]),
        ("safe = \"off\"", "count = \"rising\"", &["count"]),
        ("active_low = true", "max_on = \"1s\"", &["max_on"]),
        ("active_low = true", "count = \"upward\"", &["rising"]),
        ("{ tank_low =", "{ tank_lo =", &["tank_low"]),
        (", \"reverse\"]", ", \"revers\"]", &["reverse"]),
        (", \"reverse\"]", "]", &["motor"]),
        (", \"reverse\"]", ", \"forward\"]", &["forward"]),
        (", \"reverse\"]", ", \"door\"]", &["door"]),
        ("[\"heater\"]", "[\"door\"]", &["door"]),
        ("timeout = \"10min\"", "", &["timeout"]),
        ("base", "poll = \"0ms\"\nbase", &["poll"]),
        ("base", "backend = \"magic\"\nbase", &["magic"]),
        (", direction = \"output\" }", " }", &["direction"]),
    ] {
        refused(RULES.replacen(good, bad, 1), words);
    }
}

#[test]
fn a_line_with_a_rule_starts_and_ends_off() {
    for line in ["valve", "pump", "forward", "heater"] {
        for key in ["initial = \"on\"", "initial = \"keep\"", "safe = \"on\""] {
            let start = format!("\n{line} = {{");
            let config = RULES.replace(&start, &format!("{start} {key},"));
            refused(config, &[line, "off"]);
        }
    }
}

#[test]
fn check_warns_of_an_active_low_interlocked_pair() {
    assert_eq!(Rig::new(RULES).run("check").stderr, "");
    let risky = RULES
        .replace("\"A4\"", "\"A4\", active_low = true")
        .replace("\"A5\"", "\"A5\", active_low = true");
    let outcome = Rig::new(&risky).run("check");
    outcome.ok();
    assert_mentions(&outcome.stderr, &["warning", "forward", "reverse", "low"]);
}

#[test]
fn a_file_saved_on_windows_reads_like_a_clean_one() {
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let [clean, saved] = [RULES.to_owned(), windows(RULES)].map(|config| {
        let rig = Rig::new(&config);
        rig.ok("set lamp=on");
        (rig.ok("get"), rig.cycles())
    });
    assert_eq!(clean, saved);
    refused(windows(&CARD.replace("base", "bsae")), &["config.toml:4"]);
}

#[test]
fn a_file_that_is_not_toml_is_refused() {
    refused("", &["card"]);
    refused("[card.rack\n", &["config.toml:1"]);
    refused(b"\x00\x9f\x92\x96", &[]);
    refused(format!("a = {}", "[".repeat(50_000)), &[]);
}

#[test]
fn a_slip_in_the_syntax_gets_its_own_cure() {
    for (text, cure) in [
        ("[line.bed 6]", "no space in its name"),
        ("active_low = True # a rack", "small letters"),
        ("max_on = 20min", "in quotes"),
    ] {
        refused(text, &[cure]);
    }
}

#[test]
fn a_slip_in_a_line_is_told_what_the_key_takes() {
    for (keys, cure) in [
        ("pin = 'B1-C3', direction = 'input'", "give a list"),
        ("pin = 'C,B1', direction = 'input'", "give a list"),
        ("pin = 'B0', direction = 'input', count = true", "rising"),
        ("pin = 'B0', direction = 'input', scale = 10", "add count"),
        (
            "pin = 'A0', direction = 'output', heartbeat = true",
            "500ms",
        ),
    ] {
        refused(format!("{CARD}\n[line]\nx = {{ {keys} }}"), &[cure]);
    }
}

#[test]
fn an_oversized_file_is_refused_without_being_read_whole() {
    let rig = Rig::new(CARD);
    let script = "ulimit -v 262144; exec dio8255 --config /dev/zero check";
    rig.shell(script).finish().fails(2, &["large"]);
}
