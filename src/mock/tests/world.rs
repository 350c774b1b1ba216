use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, symlink},
    thread,
};

use tempfile::TempDir;

use crate::{
    ErrorKind,
    chip::{Handshake, Pin, Port},
    hal::PortIo,
    mock::{MockCard, World, board::Cause, file::at},
};

fn world() -> (TempDir, World) {
    let dir = tempfile::tempdir().unwrap();
    let world = World::open(dir.path()).unwrap();
    (dir, world)
}

fn file(dir: &TempDir) -> File {
    File::options()
        .write(true)
        .open(dir.path().join("world"))
        .unwrap()
}

#[test]
fn cards_are_found_by_key_and_keep_their_state_as_they_grow() {
    let (_dir, world) = world();
    world.card("one", 1).unwrap().write(3, 0x8b).unwrap();
    world.card("two", 1).unwrap().write(3, 0x99).unwrap();
    let mut one = world.card("one", 2).unwrap();
    one.write(7, 0x92).unwrap();
    assert_eq!(
        [one.pins(0), one.pins(1)],
        [Ok([0, 0xff, 0xff]), Ok([0xff, 0xff, 0])]
    );
    assert_eq!(world.card("two", 1).unwrap().pins(0), Ok([0xff, 0, 0xff]));
    let log = world.log(false).unwrap();
    let places: Vec<_> = log.iter().map(|cycle| (&*cycle.card, cycle.chip)).collect();
    assert_eq!(places, [("one", 0), ("two", 0), ("one", 1)]);
    assert_eq!(one.read(8).unwrap_err().kind(), ErrorKind::Name);
}

#[test]
fn a_card_that_does_not_fit_takes_no_room() {
    let (_dir, world) = world();
    assert_eq!(
        world.card("huge", 129).unwrap_err().kind(),
        ErrorKind::Limit
    );
    for card in 0..64 {
        world.card(&card.to_string(), 2).unwrap();
    }
    assert_eq!(
        world.card("another", 1).unwrap_err().kind(),
        ErrorKind::Limit
    );
}

#[test]
fn first_users_that_race_get_one_world_and_lose_no_cycle() {
    let dir = tempfile::tempdir().unwrap();
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                let mut card = World::open(dir.path()).unwrap().card("rack", 1).unwrap();
                (0..1000).for_each(|_| assert_eq!(card.read(0), Ok(0xff)));
            });
        }
    });
    assert_eq!(
        World::open(dir.path()).unwrap().log(false).unwrap().len(),
        8000
    );
}

#[test]
fn the_log_keeps_the_latest_cycles_in_order() {
    let mut card = MockCard::new(1).unwrap();
    (0..25_000).for_each(|count| card.write(0, (count % 251) as u8).unwrap());
    let bytes: Vec<_> = card
        .take_log()
        .unwrap()
        .iter()
        .map(|cycle| cycle.byte)
        .collect();
    assert!(
        bytes
            .into_iter()
            .eq((25_000 - 16_384..25_000).map(|count| (count % 251) as u8))
    );
    assert_eq!(card.take_log(), Ok(vec![]));
}

#[test]
fn pins_of_one_cycle_share_a_time_on_the_mocks_clock() {
    let (_dir, world) = world();
    let mut card = world.card("rack", 1).unwrap();
    card.write(3, 0x8b).unwrap();
    world.history(true).unwrap();
    card.write(0, 0x03).unwrap();
    card.write(0, 0x03).unwrap();
    world.advance(3_600_000_000_000).unwrap();
    card.write(0, 0x02).unwrap();
    let history = world.history(false).unwrap();
    let seen: Vec<_> = history
        .iter()
        .map(|change| (change.bit, change.high))
        .collect();
    assert_eq!(seen, [(0, true), (1, true), (0, false)]);
    assert_eq!(history[0].monotonic_ns, history[1].monotonic_ns);
    assert!(history[2].monotonic_ns - history[1].monotonic_ns > 3_600_000_000_000);
    assert_eq!(
        world.advance(u64::MAX).unwrap_err().kind(),
        ErrorKind::Limit
    );
    assert_eq!(world.offset_ns(), 3_600_000_000_000);
}

#[test]
fn an_empty_slot_reads_high_and_ignores_writes() {
    let mut card = MockCard::new(1).unwrap();
    card.write(3, 0x8b).unwrap();
    card.set_absent(true).unwrap();
    card.write(0, 0x55).unwrap();
    assert_eq!(card.read(0), Ok(0xff));
    card.clear_faults().unwrap();
    assert_eq!(card.read(0), Ok(0x00));
}

#[test]
fn a_wire_carries_levels_between_cards_until_its_input_is_driven() {
    let (_dir, world) = world();
    let (mut one, two) = (world.card("one", 1).unwrap(), world.card("two", 2).unwrap());
    one.write(3, 0x8b).unwrap();
    world
        .wire(
            (&one, 0, Port::A, 0),
            (&two, 1, Port::C, 7),
            Default::default(),
        )
        .unwrap();
    let input = || two.pins(1).unwrap()[2];
    assert_eq!(input(), 0x7f);
    world.reset().unwrap();
    assert_eq!(input(), 0xff);
    two.drive(1, Port::C, 0x80, 0x80).unwrap();
    one.write(3, 0x8b).unwrap();
    assert_eq!(input(), 0xff);
}

#[test]
fn wires_join_a_strobed_output_to_a_strobed_input() {
    let mut card = MockCard::new(1).unwrap();
    card.write(3, 0xa6).unwrap();
    for bit in crate::chip::Bit::ALL {
        card.wire(
            (0, Pin { port: Port::A, bit }),
            (0, Pin { port: Port::B, bit }),
        )
        .unwrap();
    }
    // OBF# strobes port B and acknowledges itself, which makes a pulse.
    card.wire((0, Pin::C7), (0, Pin::C2)).unwrap();
    card.wire((0, Pin::C7), (0, Pin::C6)).unwrap();
    card.write(0, 0x5a).unwrap();
    assert_eq!(
        [card.read(2).unwrap() & 0x82, card.read(1).unwrap()],
        [0x82, 0x5a]
    );
}

#[test]
fn the_interrupt_waits_while_masked_and_masks_itself_when_it_fires() {
    let mut card = MockCard::new(1).unwrap();
    let mut irq = card.irq().unwrap();
    card.drive(0, Port::B, 0x01, 0).unwrap();
    irq.unmask().unwrap();
    card.drive(0, Port::B, 0x02, 0).unwrap();
    assert_eq!([irq.acknowledge(), irq.acknowledge()], [Ok(1), Ok(0)]);

    irq.unmask().unwrap();
    card.write(3, 0xa2).unwrap();
    assert_eq!(irq.acknowledge(), Ok(0));
    card.write(3, 0x0d).unwrap();
    assert_eq!(irq.acknowledge(), Ok(1));

    // The peripheral answers within the write, so INTR is high before and after it.
    card.drain(0, Handshake::AOut, &mut [], 1).unwrap();
    irq.unmask().unwrap();
    card.write(0, 0x41).unwrap();
    assert_eq!(irq.acknowledge(), Ok(1));
}

#[test]
fn a_fed_peripheral_waits_for_its_mode_and_for_ibf() {
    let mut card = MockCard::new(1).unwrap();
    assert_eq!(card.feed(0, Handshake::BIn, b"ab"), Ok(2));
    assert_eq!(card.pins(0), Ok([0xff; 3]));
    card.write(3, 0x86).unwrap();
    let seen = [2, 2, 1, 2, 1, 2].map(|register| card.read(register).unwrap());
    assert_eq!(seen, [0x00, 0x02, b'a', 0x02, b'b', 0x00]);
    // One byte goes straight to the latch, which makes room for one more.
    assert_eq!(card.feed(0, Handshake::BIn, &[0; 70_000]), Ok(65_536));
    assert_eq!(card.feed(0, Handshake::BIn, &[0; 9]), Ok(1));
}

#[test]
fn a_drained_peripheral_acknowledges_no_more_than_is_wanted() {
    let mut card = MockCard::new(1).unwrap();
    let mut bytes = [0; 8];
    card.write(3, 0x84).unwrap();
    card.write(1, b'a').unwrap();
    assert_eq!(card.drain(0, Handshake::BOut, &mut bytes, 0), Ok(0));
    assert_eq!(
        (card.drain(0, Handshake::BOut, &mut bytes, 3), bytes[0]),
        (Ok(1), b'a')
    );
    b"bcd".iter().for_each(|&byte| card.write(1, byte).unwrap());
    assert_eq!(
        (card.drain(0, Handshake::BOut, &mut bytes, 2), &bytes[..2]),
        (Ok(2), &b"bc"[..])
    );
    assert_eq!(
        card.read(2).unwrap() & 0x02,
        0,
        "OBF# shows that the last byte waits"
    );
}

#[test]
fn an_idle_peripheral_gives_way_to_a_ninth() {
    let card = MockCard::new(9).unwrap();
    for chip in 0..8 {
        card.drain(chip, Handshake::AOut, &mut [], 1).unwrap();
    }
    assert_eq!(
        card.feed(8, Handshake::AIn, b"x").unwrap_err().kind(),
        ErrorKind::Limit
    );
    card.drain(3, Handshake::AOut, &mut [], 0).unwrap();
    assert_eq!(card.feed(8, Handshake::AIn, b"x"), Ok(1));
}

#[test]
fn a_world_that_is_truncated_damaged_or_from_another_boot_is_made_afresh() {
    let damages: [fn(File) -> std::io::Result<()>; 3] = [
        |file| file.set_len(100),
        |file| file.write_all_at(b"garbage!", at::MAGIC as u64),
        |file| file.write_all_at(b"lastboot", at::BOOT as u64),
    ];
    for damage in damages {
        let (dir, world) = world();
        let mut old = world.card("rack", 1).unwrap();
        old.write(3, 0x80).unwrap();
        damage(file(&dir)).unwrap();
        let new = World::open(dir.path()).unwrap().card("rack", 1).unwrap();
        assert_eq!(old.write(3, 0x80).unwrap_err().kind(), ErrorKind::Hardware);
        assert_eq!(new.pins(0), Ok([0xff; 3]));
    }
}

#[test]
fn truncation_under_a_user_is_an_error_and_no_crash() {
    let (dir, world) = world();
    let mut card = world.card("rack", 1).unwrap();
    file(&dir).set_len(4096).unwrap();
    assert!(card.read(0).unwrap_err().to_string().contains("damaged"));
}

#[test]
fn a_symlink_in_the_worlds_place_is_refused_and_its_target_spared() {
    let dir = tempfile::tempdir().unwrap();
    let target = dir.path().join("precious");
    fs::write(&target, "keep").unwrap();
    symlink(&target, dir.path().join("world")).unwrap();
    assert!(World::open(dir.path()).is_err());
    assert_eq!(fs::read_to_string(target).unwrap(), "keep");
}

#[test]
fn garbage_in_the_file_never_panics_or_hangs() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let (dir, world) = world();
        world.card("rack", 2).unwrap();
        drop(world);
        let file = file(&dir);
        for _ in 0..60 {
            let (table, words) = random
                .choice([
                    (at::LOCK, 17),
                    (at::QUEUE_HEADS, 44),
                    (at::WIRES, 8),
                    (at::JOURNAL, 8),
                ])
                .unwrap();
            let words_to_try = [random.u64(..), random.u64(..200), u64::MAX];
            let word = random.choice(words_to_try).unwrap();
            file.write_all_at(
                &word.to_ne_bytes(),
                (table + 8 * random.usize(..words)) as u64,
            )
            .unwrap();
        }
        let world = World::open(dir.path()).unwrap();
        let results = world.card("rack", 2).map(|mut card| {
            [
                card.write(3, 0xc4),
                card.feed(0, Handshake::AIn, b"abc").map(drop),
                card.drain(0, Handshake::BOut, &mut [0; 9], 5).map(drop),
                card.read(0).map(drop),
                card.drive(1, Port::C, 0xff, 0),
                world.reset(),
                world.clear_faults(),
                world.log(true).map(drop),
                world.history(true).map(drop),
            ]
        });
        let errors = results.map_or_else(
            |error| vec![error],
            |all| all.into_iter().filter_map(Result::err).collect(),
        );
        assert!(
            errors.iter().all(|error| error.kind() == ErrorKind::Limit),
            "{errors:?}"
        );
    }
}

#[test]
fn a_holder_that_stalls_holds_nobody_up_and_its_change_counts_once() {
    let (dir, stalling) = world();
    let mut card = World::open(dir.path()).unwrap().card("rack", 1).unwrap();
    card.write(3, 0x80).unwrap();
    let mut runs = 0;
    let counted = stalling.act(|board| {
        let count = board.memory.get(at::REBOOTED);
        board.memory.set(at::REBOOTED, count + 1);
        runs += 1;
        if runs <= 3 {
            // The other handle is as another process, and finds the lock held.
            card.write(0, runs).unwrap();
        }
        board.change(0, Cause::Bus, |chip| chip.write_register(1, runs));
        Ok(count + 1)
    });
    assert_eq!((counted, runs), (Ok(1), 4));
    assert_eq!(card.pins(0), Ok([3, 4, 0]));
    assert_eq!(card.take_log().unwrap().len(), 4);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}
