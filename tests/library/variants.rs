//! The mock's variants of the chip, and the driver's handshakes on them.

use std::io::Write;

use dio8255::{
    Driver,
    chip::{Handshake, Mode, Port},
    hal::PortIo,
    mock::{Chip, MockCard, Part, Variant},
};

fn chip_with(variant: Variant, writes: &[(u16, u8)]) -> Chip {
    let mut chip = Chip::new(Part::Nmos8255A);
    chip.set_variants(&[variant]);
    for &(register, byte) in writes {
        chip.write(register, byte).unwrap();
    }
    chip
}

fn configure(card: &MockCard, word: u8) -> Driver<MockCard> {
    let mut driver = card.driver();
    driver
        .configure(0, Mode::from_word(word).unwrap(), [0; 3])
        .unwrap();
    driver
}

fn card_with(variants: &[Variant]) -> MockCard {
    let card = MockCard::new(1).unwrap();
    card.set_variants(variants).unwrap();
    card
}

#[test]
fn each_variant_differs_from_the_datasheet_as_it_says() {
    let kept = chip_with(
        Variant::KeepsPortB,
        &[(3, 0x80), (0, 0x5a), (1, 0x5a), (3, 0x80)],
    );
    assert_eq!(Port::ALL.map(|port| kept.pins(port)), [0x00, 0x5a, 0x00]);

    let mut noisy = chip_with(Variant::ControlNoise, &[]);
    assert_ne!(noisy.read(3), noisy.read(3));
    assert_eq!(
        chip_with(Variant::ReadsMode, &[(3, 0x8b)]).read(3),
        Ok(0x8b)
    );

    // Both ports are strobed inputs, with IBF on PC5 and PC1.
    assert_eq!(chip_with(Variant::FalseIbf, &[(3, 0xb6)]).read(2), Ok(0x22));

    // Port B is a strobed output with INTE set: ACK# is on PC2, and INTR on PC0.
    let mut late = chip_with(Variant::LateIntr, &[(3, 0x84), (3, 0x05)]);
    assert_eq!(late.read(2), Ok(0x06));
    late.drive(Port::C, 0x04, 0x00);
    late.drive(Port::C, 0x04, 0x04);
    assert_eq!(late.read(2), Ok(0x07));

    let held = chip_with(
        Variant::BusHold,
        &[(3, 0x80), (0, 0x5a), (1, 0x5a), (3, 0x9b)],
    );
    assert_eq!(Port::ALL.map(|port| held.pins(port)), [0x5a, 0xff, 0xff]);
}

#[test]
fn an_output_starts_without_intr_after_every_mode_write() {
    for (word, handshake) in [
        (0xa0, Handshake::AOut),
        (0x84, Handshake::BOut),
        (0xc0, Handshake::AOut),
    ] {
        let card = card_with(&[Variant::LateIntr]);
        let shared = configure(&card, word).into_shared();
        let mut output = shared.strobed_output(0, handshake.port()).unwrap();
        output.set_timeout(Some(crate::common::DEADLINE));
        for _ in 0..2 {
            output.flush().unwrap();
            assert_eq!(
                [output.try_write_byte(1), output.try_write_byte(2)],
                [Ok(true), Ok(false)]
            );
            let mut received = [0; 9];
            assert_eq!(card.drain(0, handshake, &mut received, 9), Ok(1));
            output
                .write_all(&[2, 3])
                .and_then(|()| output.flush())
                .unwrap();
            assert_eq!(card.drain(0, handshake, &mut received[1..], 0), Ok(2));
            assert_eq!(received[..3], [1, 2, 3]);
            let mode = Mode::from_word(word).unwrap();
            shared
                .with(|driver| driver.configure(0, mode, [0; 3]))
                .unwrap();
        }
    }
}

#[test]
fn the_first_byte_waits_while_ack_is_held_low() {
    for variants in [&[][..], &[Variant::LateIntr]] {
        let card = card_with(variants);
        card.drive(0, Port::C, 0x04, 0x00).unwrap();
        let shared = configure(&card, 0x84).into_shared();
        let mut output = shared.strobed_output(0, Port::B).unwrap();
        assert_eq!(
            [output.try_write_byte(1), output.try_write_byte(1)],
            [Ok(false), Ok(false)]
        );
        card.drive(0, Port::C, 0x04, 0x04).unwrap();
        assert_eq!(output.try_write_byte(1), Ok(true));
        assert_eq!(card.drain(0, Handshake::BOut, &mut [0; 9], 9), Ok(1));
    }
}

#[test]
fn an_input_gives_only_the_bytes_that_were_strobed_after_the_mode_write() {
    for (word, handshake) in [
        (0xb0, Handshake::AIn),
        (0x86, Handshake::BIn),
        (0xc0, Handshake::AIn),
    ] {
        for (variants, strobe_level) in [(&[Variant::FalseIbf][..], 0xff), (&[], 0x00)] {
            let (card, strobe) = (card_with(variants), handshake.strobe().mask());
            card.drive(0, Port::C, strobe, strobe_level).unwrap();
            let shared = configure(&card, word).into_shared();
            let mut input = shared.strobed_input(0, handshake.port()).unwrap();
            assert_eq!(input.try_read_byte(), Ok(None));
            card.drive(0, Port::C, strobe, 0xff).unwrap();
            assert_eq!(input.try_read_byte(), Ok(None));
            card.feed(0, handshake, b"k").unwrap();
            assert_eq!(
                [input.try_read_byte(), input.try_read_byte()],
                [Ok(Some(b'k')), Ok(None)]
            );
        }
    }
}
