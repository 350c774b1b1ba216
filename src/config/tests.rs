use super::*;
use crate::error::Result;

const CARD: &str = "[card.rack]\nmodel = \"pc-dio24\"\nbase = 0x210\n";

fn parse(rest: &str) -> Result<Config> {
    Config::parse(Source::File("plant.toml".into()), format!("{CARD}{rest}"))
}

fn line(name: &str, pin: &str, direction: &str) -> String {
    format!("[line.{name}]\npin = \"{pin}\"\ndirection = \"{direction}\"\n")
}

#[test]
fn pins_read_in_every_spelling() {
    for (text, shown, mask) in [
        ("A0", "A0", 0x01),
        ("pa0", "A0", 0x01),
        ("rack:1.pc7", "rack:1.C7", 0x80),
        ("b", "B", 0xff),
        ("cl", "CL", 0x0f),
        ("CU", "CU", 0xf0),
        ("c1-c3", "C1-C3", 0x0e),
        ("A4-7", "A4-A7", 0xf0),
    ] {
        let pin = PinName::parse(text).unwrap();
        assert_eq!((pin.to_string().as_str(), pin.mask), (shown, mask));
    }
    for text in ["", "A8", "D0", "AU", "C3-C0", "A0-B3", "x.A0", "A00", "é"] {
        assert_eq!(PinName::parse(text), None, "{text}");
    }
}

#[test]
fn directions_follow_from_lines_and_streams() {
    let word = |text: String| {
        parse(&text).unwrap().chips[ChipId::from_index(0)]
            .mode
            .word()
    };
    assert_eq!(word(String::new()), 0x9b);
    assert_eq!(word(line("x", "A0", "output")), 0x8b);
    assert_eq!(
        word(line("x", "C7", "output") + &line("y", "C0", "input")),
        0x93
    );
    assert_eq!(word(line("x", "C2-C5", "output")), 0x92);
    let streams = "[stream.keys]\nport = \"A\"\ndirection = \"input\"\n\
                   [stream.printer]\nport = \"B\"\ndirection = \"output\"\n";
    assert_eq!(word(line("x", "C6", "output") + streams), 0xb5);
}

#[test]
fn errors_carry_file_line_and_fix() {
    let pump = line("pump", "A0", "output");
    for (text, expected) in [
        (
            format!("{pump}activelow = true"),
            "7: [line.pump]: unknown key \"activelow\"; did you mean \"active_low\"?",
        ),
        (
            format!("{pump}max_on = 20"),
            "7: [line.pump]: max_on: the duration 20 has no unit",
        ),
        (format!("{pump}max_on = 20min"), "7: "),
        (
            format!("{pump}max_on = \"1s\"\ninitial = \"keep\""),
            "8: [line.pump]: a line with max_on",
        ),
        (
            format!("{pump}only_while = {{ tank = \"off\" }}"),
            "7: [line.pump]: there is no line \"tank\"",
        ),
        (
            pump.clone() + &line("tank", "A1", "input"),
            "9: [line.tank]: pump is an output and tank an input",
        ),
        (
            pump.clone() + &line("all", "A", "output"),
            "8: [line.all]: all on A and pump on A0 share a pin",
        ),
        (
            line("pa1", "A0", "output"),
            "4: [line.pa1]: this name reads as a pin",
        ),
        (
            line("\"a b\"", "A0", "output"),
            "4: [line]: \"a b\" cannot be a name",
        ),
        (
            "[line]\npin = \"A0\"".into(),
            "5: [line]: pin must be in a table with a name",
        ),
    ] {
        let message = parse(&text).unwrap_err().to_string();
        assert!(
            message.starts_with(&format!("plant.toml:{expected}")),
            "{message}"
        );
    }
}

#[test]
fn a_line_with_rules_has_safe_off_by_default() {
    let config = parse(&(line("pump", "A0", "output") + "max_on = \"1s\"")).unwrap();
    assert_eq!(config.lines.first().unwrap().safe, Some(0));
}

#[test]
fn a_line_is_logical_and_a_pin_electrical() {
    let config = parse(&(line("speed", "C4-C6", "output") + "active_low = true")).unwrap();
    assert_eq!(
        config.lines.first().unwrap().encode(1).next().unwrap().bits,
        0b0110_0000
    );
    assert_eq!(config.lines.first().unwrap().decode(|_| 0b1011_1111), 4);
    let accept = |name, value: &str| config.target(name).unwrap().accept(&value.into()).ok();
    assert_eq!(accept("speed", "0b111"), Some(7));
    assert_eq!(accept("speed", "OFF"), Some(0));
    assert_eq!(accept("speed", "8"), None);
    assert_eq!(accept("speed", "on"), None);
    assert_eq!(accept("C4", "High"), Some(1));
    assert_eq!(accept("C4", "on"), None);
}

#[test]
fn files_from_other_systems_decode_to_the_same_text() {
    let source = Source::BuiltIn;
    let windows = format!("\u{feff}{}", CARD.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(decode(&source, windows.as_bytes()).unwrap(), CARD);
    assert_eq!(decode(&source, &utf16).unwrap(), CARD);
    let latin1 = decode(&source, b"\n# 20\xb0C\n").unwrap_err();
    assert!(latin1.to_string().contains(":2: this is not UTF-8"));
}

#[test]
fn a_text_that_is_refused_as_a_new_config_still_parses_as_the_active_one() {
    let text = format!(
        "{CARD}{}max_on = '1s'\nsafe = 'on'",
        line("pump", "A0", "output")
    );
    assert!(Config::parse(Source::BuiltIn, text.clone()).is_err());
    let config = Config::parse_active(Source::BuiltIn, text).unwrap();
    assert_eq!(config.lines.first().unwrap().safe, Some(0));
}

#[test]
fn a_heartbeat_is_one_pin_that_no_rule_touches() {
    let alive = line("alive", "C7", "output") + "heartbeat = '50ms'\n";
    let pump = line("pump", "A0", "output");
    for (text, expected) in [
        (alive.clone() + "max_on = '1s'", "cannot have rules"),
        (alive.clone() + "initial = 'on'", "must have initial off"),
        (alive.replace("C7", "CU"), "needs a line of one pin"),
        (alive.replace("output", "input"), "for outputs only"),
        (alive.replace("50ms", "0ms"), "at least 1ms"),
        (
            format!("{alive}{pump}only_while = {{ alive = 'on' }}"),
            "no rule can depend on it",
        ),
        (
            format!("{alive}{pump}[interlock.x]\nlines = ['alive', 'pump']"),
            "cannot have rules",
        ),
    ] {
        let message = parse(&text).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn bits_without_0b_are_refused_in_every_key_but_stay_decimal_in_an_active_config() {
    let lines = line("code", "B", "input") + &line("bank", "A", "output");
    for key in [
        "initial = '00000101'",
        "safe = '00000101'",
        "only_while = { code = '00000101' }",
        "only_while_any = { code = '00000101' }",
    ] {
        let message = parse(&format!("{lines}{key}")).unwrap_err().to_string();
        assert!(message.starts_with("plant.toml:10:"), "{message}");
        assert!(message.contains("write 0b00000101"), "{message}");
    }
    let text = format!("{CARD}{lines}initial = '00000101'");
    let active = Config::parse_active(Source::BuiltIn, text).unwrap();
    assert_eq!(active.lines.get(1).unwrap().initial, Some(101));
}

#[test]
fn a_whole_float_is_a_whole_number() {
    let bank = line("bank", "A", "output");
    for seven in ["7.0", "'7.0'"] {
        let config = parse(&format!("{bank}initial = {seven}")).unwrap();
        assert_eq!(config.lines.first().unwrap().initial, Some(7));
    }
    assert!(parse(&format!("{bank}initial = 7.5")).is_err());
}

#[test]
fn a_syntax_error_gets_the_fix_for_its_own_cause() {
    for (text, fix) in [
        ("[line.Küche]", "in quotes, as in \"Küche\""),
        ("only_while = { tür_zu = 'on' }", "as in \"tür_zu\""),
        ("[line.bed 6]", "no space"),
        ("[line.bed+6]", "only letters"),
        ("initial = 00000101", "bits with 0b"),
        ("x = { unit = '°C', max_on = 2h }", "durations in quotes"),
    ] {
        let message = parse(text).unwrap_err().to_string();
        assert!(message.contains(fix), "{message}");
    }
    parse(&line("\"Küche\"", "A0", "output")).unwrap();
}
