//! Wires that invert, and wires with a delay. Delays are hours, so only `advance` lets one pass.

use std::{fs::File, io::Read, os::fd::AsFd, os::unix::fs::FileExt, time::Duration};

use tempfile::TempDir;

use crate::{
    ErrorKind, Result,
    chip::Port::{self, A, B, C},
    hal::PortIo,
    mock::{Coupling, MockCard, World},
};

const HOUR: u64 = 3_600_000_000_000;

/// A card whose port A is an output, and low.
fn rig() -> (TempDir, World, MockCard) {
    let dir = tempfile::tempdir().unwrap();
    let world = World::open(dir.path()).unwrap();
    let mut card = world.card("rack", 1).unwrap();
    card.write(3, 0x8b).unwrap();
    (dir, world, card)
}

fn wire(world: &World, from: (Port, u8), to: (Port, u8), invert: bool, ns: u64) -> Result<()> {
    let (card, delay) = (world.card("rack", 1)?, Duration::from_nanos(ns));
    let coupling = Coupling { invert, delay };
    world.wire((&card, 0, from.0, from.1), (&card, 0, to.0, to.1), coupling)
}

#[test]
fn delayed_edges_arrive_in_order_at_their_own_times_though_nothing_ran() {
    let (dir, world, mut card) = rig();
    wire(&world, (A, 0), (B, 0), false, 2 * HOUR).unwrap();
    wire(&world, (B, 0), (B, 1), true, HOUR).unwrap();
    wire(&world, (A, 0), (B, 2), true, 0).unwrap();
    assert_eq!(card.read(1), Ok(0xfe));
    world.history(true).unwrap();
    card.write(0, 1).unwrap();
    world.advance(HOUR).unwrap();
    assert_eq!(card.read(1), Ok(0xfa));
    world.advance(9 * HOUR).unwrap();
    drop((world, card));

    let world = World::open(dir.path()).unwrap();
    let history = world.history(false).unwrap();
    let start = history[0].monotonic_ns;
    let seen = history.iter();
    let seen = seen.map(|c| (c.monotonic_ns - start, c.port, c.bit, c.high));
    let expected = [
        (0, A, 0, true),
        (0, B, 2, false),
        (2 * HOUR, B, 0, true),
        (3 * HOUR, B, 1, false),
    ];
    assert_eq!(seen.collect::<Vec<_>>(), expected);
    assert_eq!(world.next_edge(), None);
}

#[test]
fn a_pulse_shorter_than_the_delay_never_arrives() {
    let (_dir, world, mut card) = rig();
    wire(&world, (A, 0), (B, 0), false, HOUR).unwrap();
    world.history(true).unwrap();
    card.write(0, 1).unwrap();
    world.advance(HOUR / 2).unwrap();
    card.write(0, 0).unwrap();
    assert_eq!(world.next_edge(), None);
    world.advance(2 * HOUR).unwrap();
    assert!(world.history(false).unwrap().iter().all(|c| c.port == A));
}

#[test]
fn driving_an_input_takes_its_wire_and_its_edge_away_and_no_other() {
    let (_dir, world, mut card) = rig();
    (0..4).for_each(|bit| wire(&world, (A, bit), (B, bit), false, HOUR).unwrap());
    card.write(0, 0x0f).unwrap();
    card.drive(0, B, 0x05, 0).unwrap();
    world.advance(HOUR).unwrap();
    assert_eq!(card.read(1), Ok(0xfa));
}

#[test]
fn a_delayed_edge_interrupts_when_it_arrives() {
    let (_dir, world, mut card) = rig();
    wire(&world, (A, 0), (B, 0), false, HOUR).unwrap();
    let mut irq = card.irq().unwrap();
    irq.unmask().unwrap();
    let mut pipe = File::from(irq.as_fd().try_clone_to_owned().unwrap());
    card.write(0, 1).unwrap();
    world.advance(HOUR).unwrap();
    assert!(pipe.read(&mut [0]).is_err());
    world.catch_up().unwrap();
    assert_eq!(pipe.read(&mut [0]).unwrap(), 1);
}

#[test]
fn a_ring_that_oscillates_for_a_year_is_caught_up_with() {
    let (_dir, world, _card) = rig();
    wire(&world, (C, 0), (C, 1), true, 1_000_000_000).unwrap();
    wire(&world, (C, 1), (C, 0), false, 0).unwrap();
    world.advance(365 * 24 * HOUR).unwrap();
    world.catch_up().unwrap();
    assert!(world.next_edge().unwrap().nanos() > 365 * 24 * HOUR);
}

#[test]
fn the_two_kinds_of_wire_share_their_room() {
    let (_dir, world, _card) = rig();
    let card = world.card("rack", 16).unwrap();
    let delay = Duration::from_secs(1);
    let mut outcomes = (24..).map(|pin| {
        let to = (&card, pin / 24, Port::ALL[pin / 8 % 3], pin as u8 % 8);
        let invert = false;
        world.wire((&card, 0, A, 0), to, Coupling { invert, delay })
    });
    assert!(outcomes.by_ref().take(341).all(|outcome| outcome.is_ok()));
    assert_eq!(
        outcomes.next().unwrap().unwrap_err().kind(),
        ErrorKind::Limit
    );
    wire(&world, (A, 0), (B, 0), false, 0).unwrap();
    assert!(wire(&world, (A, 0), (B, 1), false, 0).is_err());
}

#[test]
fn a_wire_as_release_0_1_0_stores_it_is_plain() {
    let (dir, _world, mut card) = rig();
    let file = File::options().write(true).open(dir.path().join("world"));
    let file = file.unwrap();
    assert_eq!(file.metadata().unwrap().len(), 1_110_528);
    // One wire, from A2 (terminal 2) to B5 (terminal 13).
    file.write_all_at(&1_u64.to_ne_bytes(), 112).unwrap();
    file.write_all_at(&0x0002_000d_u64.to_ne_bytes(), 20_992)
        .unwrap();
    let mut reopened = World::open(dir.path()).unwrap().card("rack", 1).unwrap();
    card.write(0, 0x04).unwrap();
    assert_eq!(reopened.read(1), Ok(0xff));
    card.write(0, 0).unwrap();
    assert_eq!(reopened.read(1), Ok(0xdf));
}
