//! A room, an ADC0801, a fan and a heater.

use std::cell::Cell;

use dio8255::{chip::Port, mock::MockCard};

use crate::bench::{self, Result};

const INTR: u8 = 0x01;
const WR: u8 = 0x10;
const FAN: u8 = 0x20;
const HEATER: u8 = 0x40;
const RD: u8 = 0x80;

/// Holds the room at each temperature for one round, and returns the loads that were on after it.
/// At `None` the converter is dead.
fn weather(card: &MockCard, temperatures: &[Option<u8>]) -> Result<Vec<u8>> {
    card.drive(0, Port::C, FAN | HEATER, 0)?; // pull-down resistors
    card.take_history()?;
    let room = Cell::new(None);
    let (mut cycles_left, mut latch) = (0, 0);
    let converter = |card: &MockCard| {
        let [_, _, c] = card.pins(0)?;
        if c & WR == 0 {
            cycles_left = 3;
        } else if cycles_left > 0 {
            cycles_left -= 1;
            if let (0, Some(celsius)) = (cycles_left, room.get()) {
                latch = celsius;
                card.drive(0, Port::C, INTR, 0)?;
            }
        }
        if c & (WR | RD) != WR | RD {
            card.drive(0, Port::C, INTR, INTR)?;
        }
        card.drive(0, Port::A, 0xff, if c & RD == 0 { latch } else { 0xff })
    };
    let mut temperatures = temperatures.iter();
    let mut loads = Vec::new();
    crate::regulate(bench::wired(card, converter), || {
        loads.push(card.pins(0)?[2] & (FAN | HEATER));
        Ok(temperatures
            .next()
            .map(|&celsius| room.set(celsius))
            .is_some())
    })?;
    Ok(loads.split_off(1))
}

pub fn demo() -> Result {
    let temperatures = [9, 10, 22, 35, 36];
    for (celsius, loads) in temperatures
        .iter()
        .zip(weather(&MockCard::new(1)?, &temperatures.map(Some))?)
    {
        let state = |load| if loads & load == 0 { "off" } else { "on" };
        println!(
            "{celsius:2} °C  heater {:3}  fan {}",
            state(HEATER),
            state(FAN)
        );
    }
    Ok(())
}

#[test]
fn the_heater_runs_below_10_and_the_fan_above_35() -> Result {
    let loads = weather(&MockCard::new(1)?, &[9, 10, 35, 36].map(Some))?;
    assert_eq!(loads, [HEATER, 0, 0, FAN]);
    Ok(())
}

#[test]
fn the_loads_never_glitch_and_end_off() -> Result {
    let card = MockCard::new(1)?;
    weather(&card, &[9, 9, 9, 10, 35, 36, 36, 36].map(Some))?;
    let history = card.take_history()?;
    let edges = |pins: u8| -> Vec<_> {
        let changes = history
            .iter()
            .filter(|change| change.port == Port::C && pins >> change.bit & 1 == 1);
        changes
            .map(|change| (1 << change.bit, change.high))
            .collect()
    };
    assert_eq!(
        edges(FAN | HEATER),
        [(HEATER, true), (HEATER, false), (FAN, true), (FAN, false)]
    );
    // Each strobe dips once during initialization, and once in each round.
    assert_eq!((edges(WR).len(), edges(RD).len()), (2 * 9, 2 * 9));
    assert_eq!(bench::mode_words(&card)?, [0x91]);
    Ok(())
}

#[test]
fn a_dead_converter_turns_the_heater_off() -> Result {
    let card = MockCard::new(1)?;
    let error = weather(&card, &[Some(5), None]).unwrap_err();
    assert!(error.to_string().contains("converter"), "{error}");
    assert_eq!(card.pins(0)?[2] & (FAN | HEATER), 0);
    Ok(())
}
