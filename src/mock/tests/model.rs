//! The chip's corners. Modes: 0xb0 A in, 0xa0 A out, 0x86 B in, 0x84 B out, 0xc0 A both ways.

use crate::{
    chip::Port,
    hal::PortIo,
    mock::{Chip, Part, replay},
};

/// Runs trace steps, with `;` between them, on a new chip.
#[track_caller]
fn check(steps: &str) {
    let replay = replay(&steps.replace('\n', " ").replace(';', "\n")).unwrap();
    assert_eq!(replay.mismatches, [], "in {steps}");
}

/// Each handshake: its mode word, port, INTE word, and the masks of STB#/ACK#, IBF/OBF# and INTR.
type Wiring = [&'static str; 6];
const INPUTS: [Wiring; 3] = [
    ["0xb0", "a", "0x09", "0x10", "0x20", "0x08"],
    ["0x86", "b", "0x05", "0x04", "0x02", "0x01"],
    ["0xc0", "a", "0x09", "0x10", "0x20", "0x08"],
];
const OUTPUTS: [Wiring; 3] = [
    ["0xa0", "a", "0x0d", "0x40", "0x80", "0x08"],
    ["0x84", "b", "0x05", "0x04", "0x02", "0x01"],
    ["0xc0", "a", "0x0d", "0x40", "0x80", "0x08"],
];

/// Runs `steps` on each handshake, just after its mode write. `P` is its port.
#[track_caller]
fn check_each(handshakes: &[Wiring], steps: &str) {
    for [mode, port, inte, strobe, flag, intr] in handshakes {
        check(
            &format!("MODE; {steps}")
                .replace("MODE", &format!("write ctl {mode}"))
                .replace("INTE", &format!("write ctl {inte}"))
                .replace("FALL", &format!("drive c 0x00/{strobe}"))
                .replace("RISE", &format!("drive c 0xff/{strobe}"))
                .replace("FLAG=0", &format!("pins c 0x00/{flag}"))
                .replace("FLAG=1", &format!("pins c 0xff/{flag}"))
                .replace("INTR=0", &format!("pins c 0x00/{intr}"))
                .replace("INTR=1", &format!("pins c 0xff/{intr}"))
                .replace(" P ", &format!(" {port} ")),
        );
    }
}

#[test]
fn only_the_cmos_part_reads_back_its_mode_word() {
    for (part, expected) in [
        (Part::Nmos8255A, [0xff; 3]),
        (Part::Cmos82C55A, [0x9b, 0xb4, 0xb4]),
    ] {
        let mut chip = Chip::new(part);
        let at_reset = chip.read(3).unwrap();
        chip.write(3, 0xb4).unwrap();
        let after_mode = chip.read(3).unwrap();
        chip.write(3, 0x09).unwrap();
        assert_eq!([at_reset, after_mode, chip.read(3).unwrap()], expected);
    }
}

#[test]
fn intr_stays_low_while_stb_or_ack_is_low() {
    check_each(
        &INPUTS,
        "INTE; INTR=0; FALL; FLAG=1; INTR=0; RISE; INTR=1; FALL; INTR=0",
    );
    check_each(
        &OUTPUTS,
        "INTE; INTR=1; write P 0x01; INTR=0; FALL; FLAG=1; INTR=0; RISE; INTR=1",
    );
}

#[test]
fn a_mode_write_or_reset_lowers_intr_for_good() {
    for between in ["MODE", "reset; MODE", "write ctl 0x80; MODE"] {
        check_each(
            &INPUTS,
            &format!("INTE; FALL; RISE; INTR=1; {between}; INTR=0; FLAG=0; INTE; INTR=0"),
        );
        check_each(
            &OUTPUTS,
            &format!("INTE; INTR=1; {between}; INTR=0; FLAG=1"),
        );
    }
}

#[test]
fn the_input_latch_keeps_the_byte_present_when_stb_rises() {
    check_each(
        &INPUTS,
        "drive P 0x11/0xff; FALL; drive P 0x22/0xff; RISE; drive P 0x33/0xff; read P 0x22/0xff",
    );
}

#[test]
fn a_second_strobe_replaces_the_byte() {
    check_each(
        &INPUTS,
        "drive P 0x11/0xff; FALL; RISE; drive P 0x22/0xff; FALL; RISE; read P 0x22/0xff; FLAG=0",
    );
}

#[test]
fn the_input_latch_survives_a_read_a_mode_write_and_a_reset() {
    check_each(
        &INPUTS,
        "drive P 0x5a/0xff; FALL; RISE; drive P 0xff/0xff; read P 0x5a/0xff; read P 0x5a/0xff;
         MODE; read P 0x5a/0xff; reset; MODE; read P 0x5a/0xff",
    );
}

#[test]
fn a_read_before_any_strobe_does_not_see_the_pins() {
    check_each(&INPUTS, "drive P 0xa5/0xff; read P 0x00/0xff; FLAG=0");
}

#[test]
fn a_write_to_a_strobed_input_changes_neither_its_byte_nor_its_pins() {
    check_each(
        &INPUTS,
        "drive P 0x5a/0xff; FALL; RISE; write P 0x0f; FLAG=1; pins P 0x5a/0xff; read P 0x5a/0xff",
    );
}

#[test]
fn ibf_and_obf_stay_high_through_any_access_while_stb_or_ack_is_low() {
    let accesses = "FALL; read P 0x00/0x00; FLAG=1; write P 0x01; FLAG=1;
        write ctl 0x02; write ctl 0x0a; write ctl 0x0e; FLAG=1; MODE; FLAG=1; RISE; FLAG=1";
    check_each(&INPUTS, accesses);
    check_each(&OUTPUTS, accesses);
}

#[test]
fn mode_2_drives_port_a_only_while_ack_is_low() {
    check(
        "write ctl 0xc0; write a 0x12; pins a 0xff/0xff; drive c 0x00/0x40; pins a 0x12/0xff;
         drive c 0x40/0x40; pins a 0xff/0xff; drive a 0x34/0xff; pins a 0x34/0xff",
    );
}

#[test]
fn mode_2_holds_intr_until_both_requests_are_served() {
    let both =
        "write ctl 0xc0; write ctl 0x09; write ctl 0x0d; drive c 0x00/0x10; drive c 0x10/0x10";
    check(&format!(
        "{both}; read a 0xff/0xff; pins c 0x08/0x08; write a 0x01; pins c 0x00/0x08"
    ));
    check(&format!(
        "{both}; write a 0x01; pins c 0x08/0x08; read a 0xff/0xff; pins c 0x00/0x08"
    ));
}

#[test]
fn a_port_c_write_reaches_upper_spares_only_if_group_a_is_in_mode_0() {
    check("write ctl 0x84; write c 0xf0; pins c 0xf0/0xf0");
    check("write ctl 0xb0; write c 0xff; pins c 0x07/0xc7; write ctl 0x0f; pins c 0x80/0xc0");
    check("write ctl 0xa0; write ctl 0x09; write c 0x20; pins c 0x10/0x30");
}

#[test]
fn pc3_is_a_spare_pin_while_group_a_is_in_mode_0() {
    check(
        "write ctl 0x84; write c 0x08; pins c 0x00/0x08; write ctl 0x07; pins c 0x08/0x08; read c 0x08/0x08",
    );
    check("write ctl 0x85; read c 0x08/0x08; drive c 0x00/0x08; read c 0x00/0x08");
}

#[test]
fn pc3_is_intr_whatever_the_lower_half_is_told() {
    check(
        "write ctl 0xb1; pins c 0x07/0x0f; read c 0x07/0x0f;
         write ctl 0x09; drive c 0x00/0x18; drive c 0x10/0x10; pins c 0x08/0x08; read c 0x08/0x08",
    );
    check("write ctl 0xb0; write c 0x0f; pins c 0x07/0x0f; read c 0x07/0x0f");
}

#[test]
fn stb_ack_and_spare_inputs_follow_the_outside_and_not_bsr() {
    check(
        "write ctl 0xbc; pins c 0xd4/0xd4; read c 0xc0/0xd4; drive c 0x00/0xd4;
         write ctl 0x09; write ctl 0x05; write ctl 0x0f; pins c 0x00/0xd4; read c 0x14/0xd4",
    );
    check(
        "write ctl 0xa8; pins c 0x70/0x70; read c 0x30/0x70; drive c 0x10/0x70; pins c 0x10/0x70",
    );
}

#[test]
fn a_bsr_level_on_intr_holds_until_its_own_group_acts() {
    let forced = "write ctl 0xb6; write ctl 0x07; pins c 0x08/0x08";
    // The other group, a spare pin, a port C access and a write to the input port leave it.
    check(&format!(
        "{forced}; drive c 0x00/0x04; read b 0x00/0x00; write ctl 0x05; write ctl 0x0f; drive c 0x00/0x80;
         write c 0x00; write a 0x00; read c 0x08/0x08; pins c 0x08/0x08"
    ));
    for end in [
        "drive c 0x00/0x10",
        "read a 0x00/0x00",
        "write ctl 0x08",
        "write ctl 0x0a",
    ] {
        check(&format!("{forced}; {end}; pins c 0x00/0x08"));
    }
    check("write ctl 0x84; write ctl 0x01; pins c 0x01/0x01; write b 0x00; pins c 0x00/0x01");
    check(
        "write ctl 0xa0; write ctl 0x0d; write ctl 0x06; pins c 0x00/0x08; write ctl 0x0d; pins c 0x08/0x08",
    );
}

#[test]
fn the_chip_wins_a_pin_driven_from_both_sides() {
    check(
        "write ctl 0x80; write a 0xf0; drive a 0x33/0xff; pins a 0xf0/0xff; read a 0xf0/0xff;
         reset; pins a 0x33/0xff",
    );
}

#[test]
fn a_stuck_pin_stays_and_reads_so_until_it_is_freed() {
    let mut chip = Chip::new(Part::Nmos8255A);
    chip.write(3, 0x82).unwrap();
    chip.stick(Port::A, 0x03, 0x01);
    chip.stick(Port::B, 0x80, 0x00);
    chip.write(0, 0x02).unwrap();
    assert_eq!(
        [
            chip.pins(Port::A),
            chip.read(0).unwrap(),
            chip.read(1).unwrap()
        ],
        [0x01, 0x01, 0x7f]
    );
    chip.unstick();
    assert_eq!([chip.pins(Port::A), chip.pins(Port::B)], [0x02, 0xff]);
}

#[test]
fn a_chip_that_release_0_2_0_stored_keeps_its_state_and_has_no_new_variant() {
    // An 82C55A in mode 0x8b with 0x5a on port A, B0 pulled low, and C7 stuck low.
    let words = [
        [0x8b, 0x5a, 0, 0, 0, 0, 0, 1],
        [0xff, 0xfe, 0xff, 0, 0, 0x80, 0, 0],
        [0, 0, 0, 0, 0x5a, 0xfe, 0x7f, 0],
    ];
    let mut expected = Chip::new(Part::Cmos82C55A);
    expected.write_register(3, 0x8b);
    expected.write_register(0, 0x5a);
    expected.drive(Port::B, 0x01, 0x00);
    expected.stick(Port::C, 0x80, 0x00);
    assert_eq!(Chip::unpack(words.map(u64::from_le_bytes)), expected);
}
