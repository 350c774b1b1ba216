//! All the mock cards of a run directory, with their clock, wires, bus log and pin history.

use std::{path::Path, sync::Arc};

use super::{
    bell::Bell,
    board::{Board, Cause},
    file::at,
    memory::Memory,
    model::{Chip, Part},
    recorder::{self, Change, Cycle, Ring},
};
use crate::{
    error::{Result, bail, error},
    time::Timestamp,
};

// A card's entry: whether its slot is empty, its key's length, and the key.
const ABSENT: usize = 0;
const KEY_LEN: usize = 8;
const KEY: usize = 16;
const MAX_KEY: usize = at::CARD_SIZE - KEY;

/// The offset of the word that is set while the card's slot is empty.
pub(super) const fn absent_at(card: usize) -> usize {
    at::CARDS + card * at::CARD_SIZE + ABSENT
}

/// The mock's cards and everything outside their connectors. Its state is in a file, and outlives
/// any process.
#[derive(Clone, Debug)]
pub(crate) struct World(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    memory: Memory,
    bell: Bell,
}

impl World {
    /// Opens the world in `dir`. It is recreated if it is missing, damaged or from another boot.
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        let memory = Memory::open(&dir.join("world"))?;
        Ok(Self(Arc::new(Shared {
            memory,
            bell: Bell::Fifos(dir.to_owned()),
        })))
    }

    /// A world for one card, that only this process sees.
    pub(super) fn private() -> Result<Self> {
        Ok(Self(Arc::new(Shared {
            memory: Memory::private()?,
            bell: Bell::pipe()?,
        })))
    }

    pub(super) fn bell(&self) -> &Bell {
        &self.0.bell
    }

    /// Runs `work` atomically, so that no other thread or process sees it half done. It may be
    /// undone and run again, so it must have no effect outside the board.
    #[inline]
    pub(super) fn act<T>(&self, mut work: impl FnMut(&mut Board) -> Result<T>) -> Result<T> {
        let mut ringing = 0;
        let value = self.0.memory.transact(|memory| {
            let mut board = Board::new(memory);
            board.catch_up();
            let value = work(&mut board);
            ringing = board.ringing;
            value
        })?;
        while ringing != 0 {
            self.0.bell.ring(ringing.trailing_zeros() as usize);
            ringing &= ringing - 1;
        }
        Ok(value)
    }

    /// Adds the card with this key, or the chips that it lacks. Returns the card's number and its
    /// chips' slots.
    pub(super) fn plug(&self, part: Part, key: &str, chips: usize) -> Result<(usize, Vec<usize>)> {
        if key.len() > MAX_KEY {
            bail!(Limit, "a mock card's name has at most {MAX_KEY} bytes"; "shorten it");
        }
        let full = || {
            let (cards, chips) = (at::MAX_CARDS, at::MAX_CHIPS);
            error!(
                Limit,
                "the mock has room for {cards} cards and {chips} chips, counting those of earlier \
                 config files";
                "use fewer, or a new run directory"
            )
        };
        self.act(|board| {
            let cards = board.memory.count(at::CARD_COUNT, at::MAX_CARDS);
            let card = (0..cards)
                .find(|&card| key_of(board, card) == key)
                .unwrap_or(cards);
            if card == at::MAX_CARDS {
                return Err(full());
            }
            if card == cards {
                let entry = at::CARDS + card * at::CARD_SIZE;
                board
                    .memory
                    .unjournalled()
                    .write(entry + KEY, key.as_bytes());
                board.memory.set(entry + KEY_LEN, key.len() as u64);
                board.memory.set(at::CARD_COUNT, cards as u64 + 1);
            }
            // A card's chips are plugged in in order.
            let mut slots: Vec<_> = (0..board.chips())
                .filter(|&slot| board.place(slot).0 == card)
                .take(chips)
                .collect();
            while slots.len() < chips {
                slots.push(
                    board
                        .plug(card, slots.len(), &Chip::new(part))
                        .ok_or_else(full)?,
                );
            }
            Ok((card, slots))
        })
    }

    /// How far the mock's clock is ahead of `CLOCK_MONOTONIC`.
    pub(crate) fn offset_ns(&self) -> u64 {
        // The cap leaves a caller room to add to it, whatever the file holds.
        self.0.memory.peek(at::CLOCK_OFFSET).min(MAX_OFFSET)
    }

    /// The time on the mock's clock.
    pub(crate) fn now_ns(&self) -> u64 {
        self.0.memory.real_time_ns() + self.offset_ns()
    }

    /// Runs `work` on a clock that only [`Self::advance`] moves, however busy the machine is.
    /// Afterwards the clock catches up with the real time that has passed.
    pub(crate) fn without_real_time<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.memory.without_real_time(work)
    }

    /// Moves the mock's clock on.
    pub(crate) fn advance(&self, ns: u64) -> Result<()> {
        self.act(|board| {
            let offset = board
                .memory
                .get(at::CLOCK_OFFSET)
                .min(MAX_OFFSET)
                .saturating_add(ns);
            if offset > MAX_OFFSET {
                bail!(
                    Limit,
                    "the mock's clock can run at most 146 years ahead";
                    "use a new run directory"
                );
            }
            board.memory.set(at::CLOCK_OFFSET, offset);
            Ok(())
        })
    }

    /// When the next edge arrives through a wire with a delay, on the mock's clock.
    pub(crate) fn next_edge(&self) -> Option<Timestamp> {
        let due = self.0.memory.peek(at::NEXT_EDGE);
        (due != 0).then(|| Timestamp::from_nanos(due))
    }

    /// Delivers the delayed edges that are due, so that they raise interrupts even if nothing reads
    /// the card.
    pub(crate) fn catch_up(&self) -> Result<()> {
        self.act(|_| Ok(()))
    }

    /// The latest bus cycles, oldest first.
    pub(crate) fn log(&self, clear: bool) -> Result<Vec<Cycle>> {
        self.decode(recorder::LOG, clear, recorder::cycles)
    }

    /// The latest pin changes, oldest first.
    pub(crate) fn history(&self, clear: bool) -> Result<Vec<Change>> {
        self.decode(recorder::HISTORY, clear, recorder::changes)
    }

    fn decode<T>(
        &self,
        ring: Ring,
        clear: bool,
        decode: impl FnOnce(&[(u64, u64)], &[(String, usize)]) -> T,
    ) -> Result<T> {
        let (entries, places) = self.act(|board| {
            let places = (0..board.chips()).map(|slot| board.place(slot));
            let places: Vec<_> = places
                .map(|(card, chip)| (key_of(board, card), chip))
                .collect();
            Ok((ring.copy(board.memory, clear), places))
        })?;
        Ok(decode(&entries, &places))
    }

    /// Pulses RESET on every chip.
    pub(crate) fn reset(&self) -> Result<()> {
        self.act(|board| {
            for slot in 0..board.chips() {
                board.change(slot, Cause::Bus, Chip::reset);
            }
            Ok(())
        })
    }

    /// Resets every chip, and records the current time as the boot time.
    pub(crate) fn reboot(&self) -> Result<()> {
        self.reset()?;
        self.act(|board| {
            board.memory.set(at::REBOOTED, board.memory.now());
            Ok(())
        })
    }

    /// When the world was made or last rebooted, on the mock's clock.
    pub(crate) fn booted_ns(&self) -> u64 {
        let memory = &self.0.memory;
        memory.peek(at::BIRTH).max(memory.peek(at::REBOOTED))
    }

    /// Puts every card back in its slot, and frees every stuck pin.
    pub(crate) fn clear_faults(&self) -> Result<()> {
        self.act(|board| {
            for slot in 0..board.chips() {
                board.memory.set(absent_at(board.place(slot).0), 0);
                board.change(slot, Cause::Outside, Chip::unstick);
            }
            Ok(())
        })
    }
}

const MAX_OFFSET: u64 = 1 << 62;

fn key_of(board: &Board, card: usize) -> String {
    let entry = at::CARDS + card * at::CARD_SIZE;
    let mut key = vec![0; board.memory.count(entry + KEY_LEN, MAX_KEY)];
    board.memory.unjournalled().read(entry + KEY, &mut key);
    String::from_utf8_lossy(&key).into_owned()
}
