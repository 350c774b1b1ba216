//! The exact bus cycles of each kind of card.

use std::fmt;

use super::*;
use crate::{
    ErrorKind,
    card::{Keys, Layout, Spec},
    chip::{Handshake, Level, Mode, Pin, Port},
    error::{Result, bail},
    hal::PortIo,
};

/// Notes each cycle as `offset=byte` or `offset?`, in hex, and fails the chosen one.
#[derive(Default)]
struct Tape {
    cycles: Vec<String>,
    fail_at: Option<usize>,
}

impl Tape {
    fn note(&mut self, cycle: String) -> Result<()> {
        self.cycles.push(cycle);
        if self.fail_at == Some(self.cycles.len() - 1) {
            bail!(Hardware, "the bus failed");
        }
        Ok(())
    }
}

impl PortIo for Tape {
    fn read(&mut self, offset: u16) -> Result<u8> {
        self.note(format!("{offset:x}?")).map(|()| 0xff)
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        self.note(format!("{offset:x}={byte:02x}"))
    }
}

fn card(model: &str) -> Driver<Tape> {
    Driver::new(Tape::default(), Layout::of_model(model).unwrap())
}

fn mode(word: u8) -> Mode {
    Mode::from_word(word).unwrap()
}

fn cycles(driver: &mut Driver<Tape>) -> String {
    std::mem::take(&mut driver.bus_mut().cycles).join(" ")
}

fn kind<T: fmt::Debug>(result: Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

#[test]
fn set_up_writes_the_mode_and_then_only_the_output_ports() {
    let mut driver = card("pc-dio24");
    driver.configure(0, mode(0x83), [0xfe, 0x55, 0xaf]).unwrap();
    assert_eq!(cycles(&mut driver), "3=83 0=fe 2=a0");
    assert_eq!(
        (driver.mode(0), driver.outputs(0)),
        (Some(mode(0x83)), Some([0xfe, 0, 0xa0]))
    );
}

#[test]
fn a_pin_write_is_one_cycle_and_so_is_a_pin_read() {
    let mut driver = card("pc-dio24");
    driver.adopt(0, mode(0x82), [0xff, 0, 0x0f]).unwrap();
    driver.write_pin(0, Pin::A3, Level::Low).unwrap();
    driver.write_pin(0, Pin::A3, Level::Low).unwrap();
    driver.bsr(0, Pin::C7.bit, Level::High).unwrap();
    driver.write_pin(0, Pin::C0, Level::Low).unwrap();
    assert_eq!(driver.read_pin(0, Pin::B1), Ok(Level::High));
    assert_eq!(cycles(&mut driver), "0=f7 0=f7 3=0f 2=8e 1?");
}

#[test]
fn a_chip_of_unknown_mode_can_be_read_and_not_written() {
    let mut driver = card("pc-dio24");
    assert_eq!(kind(driver.write_port(0, Port::A, 0)), ErrorKind::Refused);
    assert_eq!(
        kind(driver.bsr(0, Pin::C0.bit, Level::Low)),
        ErrorKind::Refused
    );
    assert_eq!(
        kind(driver.set_inte(0, Handshake::AIn, true)),
        ErrorKind::Refused
    );
    assert_eq!(kind(driver.read_port(1, Port::A)), ErrorKind::Name);
    driver.read_port(0, Port::C).unwrap();
    assert_eq!((driver.mode(0), cycles(&mut driver)), (None, "2?".into()));
}

#[test]
fn inputs_and_handshake_pins_are_refused_with_no_cycle() {
    let mut driver = card("pc-dio24");
    driver.adopt(0, mode(0xb3), [0; 3]).unwrap();
    assert_eq!(
        kind(driver.write_pin(0, Pin::B0, Level::Low)),
        ErrorKind::Input
    );
    assert_eq!(
        kind(driver.write_bits(0, Port::C, 0x81, 0xff)),
        ErrorKind::Input
    );
    assert_eq!(
        kind(driver.bsr(0, Pin::C5.bit, Level::High)),
        ErrorKind::Stream
    );
    assert_eq!(kind(driver.write_port(0, Port::A, 0)), ErrorKind::Stream);
    assert_eq!(kind(driver.read_pin(0, Pin::A0)), ErrorKind::Stream);
    assert_eq!(
        kind(driver.set_inte(0, Handshake::AOut, true)),
        ErrorKind::Unsupported
    );
    assert_eq!(cycles(&mut driver), "");
}

#[test]
fn mixed_modes_reach_pc3_to_pc7_by_bsr() {
    let mut driver = card("pc-dio24");
    // The tape reads all ones, so IBF seems high after the mode write and its byte is discarded.
    driver.configure(0, mode(0xb0), [0xff, 0x12, 0xbd]).unwrap();
    driver.write_bits(0, Port::C, 0xc2, 0x42).unwrap();
    assert_eq!(
        cycles(&mut driver),
        "1=12 3=b0 2? 1=12 2=85 3=0f 3=09 2? 3=08 0? 2=87 3=0d 3=0e"
    );
    driver.configure(0, mode(0x94), [0, 0, 0x10]).unwrap();
    driver.write_pin(0, Pin::C3, Level::High).unwrap();
    assert_eq!(cycles(&mut driver), "3=94 3=09 3=07");
}

#[test]
fn inte_has_the_datasheets_words() {
    let mut driver = card("pc-dio24");
    driver.adopt(0, mode(0xc4), [0; 3]).unwrap();
    for handshake in [Handshake::AIn, Handshake::AOut, Handshake::BOut] {
        driver.set_inte(0, handshake, true).unwrap();
        driver.set_inte(0, handshake, false).unwrap();
    }
    assert_eq!(cycles(&mut driver), "3=09 3=08 3=0d 3=0c 3=05 3=04");
}

#[test]
fn a_stride_of_8_spreads_the_registers() {
    let mut driver = card("pcie215");
    driver.configure(1, mode(0x80), [1, 2, 3]).unwrap();
    driver.read_port(0, Port::C).unwrap();
    assert_eq!(cycles(&mut driver), "48=02 58=80 40=01 48=02 50=03 10?");
}

#[test]
fn an_indexed_card_gets_the_index_before_every_access() {
    let mut driver = card("pet-48dio");
    driver.configure(1, mode(0x8b), [0xfe, 0, 0]).unwrap();
    driver.read_port(1, Port::A).unwrap();
    driver.read_port(0, Port::C).unwrap();
    assert_eq!(cycles(&mut driver), "0=07 1=8b 0=04 1=fe 0=04 1? 0=02 1?");
}

#[test]
fn gates_close_round_a_set_up_and_spare_the_other_chip() {
    let mut driver = card("pcm-3724");
    driver.configure(0, mode(0x8b), [0xff, 0, 0]).unwrap();
    assert_eq!(cycles(&mut driver), "9=00 3=8b 0=ff 8=04 9=07");
    driver.configure(1, mode(0x92), [0, 0, 0x0f]).unwrap();
    assert_eq!(cycles(&mut driver), "9=07 7=92 6=0f 8=0c 9=3f");

    let mut restarted = card("pcm-3724");
    restarted.adopt(0, mode(0x8b), [0xff, 0, 0]).unwrap();
    restarted.adopt(1, mode(0x92), [0, 0, 0x0f]).unwrap();
    restarted.configure(0, mode(0x99), [0, 0x01, 0]).unwrap();
    assert_eq!(
        kind(restarted.configure(0, mode(0x83), [0; 3])),
        ErrorKind::Unsupported
    );
    assert_eq!(cycles(&mut restarted), "9=38 3=99 1=01 8=0a 9=3f");
}

#[test]
fn tristate_buffers_turn_on_after_the_outputs_are_written() {
    for (tristate, expected) in [(true, "3=8b 0=fe 3=0b"), (false, "3=8b 0=fe")] {
        let keys = Keys {
            model: "acces-pci-dio-24h".into(),
            tristate: Some(tristate),
            ..Keys::default()
        };
        let mut driver = Driver::new(
            Tape::default(),
            Spec::resolve(&keys).unwrap().layout().clone(),
        );
        driver.configure(0, mode(0x8b), [0xfe, 0, 0]).unwrap();
        assert_eq!(cycles(&mut driver), expected);
    }
}

#[test]
fn a_card_of_inputs_never_gets_a_control_word() {
    let mut driver = card("104-idi-48");
    driver.configure(1, Mode::RESET, [0; 3]).unwrap();
    assert_eq!(
        kind(driver.configure(0, mode(0x8b), [0; 3])),
        ErrorKind::Unsupported
    );
    assert_eq!(
        kind(driver.bsr(1, Pin::C0.bit, Level::High)),
        ErrorKind::Input
    );
    driver.read_port(1, Port::B).unwrap();
    assert_eq!(cycles(&mut driver), "5?");
}

#[test]
fn only_real_chips_and_fpga_cores_get_bsr_words_and_only_real_chips_handshakes() {
    let cards = [
        ("pci-dio24", "3=0f", true),
        ("gpio-mm", "3=0f", false),
        ("iod-144", "2=81", false),
        ("pci-dio24h", "2=81", false),
        ("generic", "2=81", false),
    ];
    for (model, bsr, handshakes) in cards {
        let mut driver = card(model);
        driver.adopt(0, mode(0x80), [0, 0, 0x01]).unwrap();
        driver.bsr(0, Pin::C7.bit, Level::High).unwrap();
        assert_eq!(cycles(&mut driver), bsr, "{model}");
        for word in [0xb4, 0x86, 0xc0] {
            assert_eq!(
                driver.configure(0, mode(word), [0; 3]).is_ok(),
                handshakes,
                "{model}"
            );
            assert_eq!(cycles(&mut driver).is_empty(), !handshakes, "{model}");
        }
    }
}

#[test]
fn a_failed_write_is_not_carried_out_by_the_next() {
    let mut driver = card("pc-dio24");
    driver.adopt(0, mode(0x8b), [0xff, 0, 0]).unwrap();
    driver.bus_mut().fail_at = Some(0);
    assert_eq!(
        kind(driver.write_pin(0, Pin::A0, Level::Low)),
        ErrorKind::Hardware
    );
    driver.write_pin(0, Pin::A1, Level::Low).unwrap();
    assert_eq!(cycles(&mut driver), "0=fe 0=fd");
}

#[test]
fn a_failed_set_up_raises_the_other_ports_keeps_gates_shut_and_forgets_the_mode() {
    for (model, fail_at, expected) in [
        ("pc-dio24", 0, "3=80"),
        ("pc-dio24", 1, "3=80 0=ff 1=ff 2=ff"),
        ("pcm-3724", 2, "9=00 3=80 0=ff 1=ff 2=ff"),
    ] {
        let mut driver = card(model);
        driver.adopt(0, mode(0x80), [0; 3]).unwrap();
        driver.bus_mut().fail_at = Some(fail_at);
        assert_eq!(
            kind(driver.configure(0, mode(0x80), [0xff; 3])),
            ErrorKind::Hardware
        );
        assert_eq!((driver.mode(0), &*cycles(&mut driver)), (None, expected));
    }
}

#[test]
fn a_probe_is_one_read_between_the_mode_and_the_outputs_and_cannot_keep_them_low() {
    for fail_at in [None, Some(1)] {
        let mut driver = card("pc-dio24");
        driver.bus_mut().fail_at = fail_at;
        let read = driver.configure_and_read(0, mode(0x89), [0xff; 3], Some(Port::B));
        assert_eq!(read.ok(), fail_at.is_none().then_some(Some(0xff)));
        assert_eq!(cycles(&mut driver), "3=89 1? 0=ff 1=ff");
    }
}

#[test]
fn a_buffered_card_that_is_said_to_have_bare_chips_never_gets_a_bsr_word() {
    let keys = Keys {
        model: "104-dio-24e".into(),
        base: Some("0x300".into()),
        real_chips: Some(true),
        ..Keys::default()
    };
    let layout = Spec::resolve(&keys).unwrap().layout().clone();
    let mut driver = Driver::new(Tape::default(), layout);
    driver.configure(0, mode(0xb2), [0, 0, 0x80]).unwrap();
    driver.bsr(0, Pin::C0.bit, Level::High).unwrap();
    assert_eq!(
        kind(driver.probe(0, Handshake::AIn)),
        ErrorKind::Unsupported
    );
    assert_eq!(cycles(&mut driver), "3=b2 2=80 2=81");
}

#[test]
fn a_handshake_is_missed_on_a_chip_that_was_reset_however_its_pins_are_pulled() {
    for (word, handshake) in [(0xb0, Handshake::AIn), (0x84, Handshake::BOut)] {
        for pulled in [0xff, 0x00] {
            let card = crate::mock::MockCard::new(1).unwrap();
            let mut driver = card.driver();
            driver.configure(0, mode(word), [0; 3]).unwrap();
            assert_eq!(driver.probe(0, handshake), Ok(()));
            card.reset().unwrap();
            card.drive(0, Port::C, 0xff, pulled).unwrap();
            assert_eq!(kind(driver.probe(0, handshake)), ErrorKind::Hardware);
        }
    }
}
