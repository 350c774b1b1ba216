//! Drives each port in turn, and collects what every port reads meanwhile. It does not interpret
//! the readings.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use super::place::CardPort;
use super::response::{PATTERNS, Trace};
use crate::card::Layout;
use crate::chip::{Bit, Direction, Level, Mode, Port};
use crate::control::platform::Ports;
use crate::driver::Driver;
use crate::error::Result;
use crate::hal::PortIo;

/// The time for a pin to settle through a weak pull resistor. It also lets stray charge drain, from
/// a neighbouring wire or from the last write to an empty bus.
const SETTLING_TIME: Duration = Duration::from_micros(100);
/// Reads are timed in batches, and the fastest batch is used, since it was not preempted.
const BATCHES: usize = 8;
const READS_IN_A_BATCH: u32 = 16;

/// Everything that the probe read from a card.
pub(super) struct Readings {
    pub chips: usize,
    /// The levels with every pin an input.
    pub resting: BTreeMap<CardPort, u8>,
    /// For each pair of ports, what the second read while the first was driven. It is empty if the
    /// card has no outputs.
    pub traces: BTreeMap<(CardPort, CardPort), Trace>,
    /// For each chip whose control register may be read, whether it gave each mode word back.
    pub reads_mode_back: BTreeMap<usize, bool>,
    /// For each chip that has bit set/reset, the first command that failed, if any did.
    pub set_reset: BTreeMap<usize, Option<(Bit, Level)>>,
    pub read_time: Duration,
}

/// Probes the card. Whatever the result, every pin is an input afterwards, provided that the card
/// can still be reached.
pub(super) fn run(card: &mut dyn Ports, layout: &Layout) -> Result<Readings> {
    let readings = release_all(card, layout).and_then(|()| read_all(card, layout));
    if readings.is_err() {
        // Keep the first error, which is the most informative.
        let _ = release_all(card, layout);
    }
    readings
}

/// Makes every pin an input. A chip that fails does not stop the rest.
fn release_all(card: &mut dyn Ports, layout: &Layout) -> Result<()> {
    let released = (0..layout.chips()).map(|chip| card.configure(chip, Mode::RESET, [0; 3]));
    released.fold(Ok(()), Result::and)
}

fn read_all(card: &mut dyn Ports, layout: &Layout) -> Result<Readings> {
    let chips = layout.chips();
    let mut readings = Readings {
        chips,
        resting: sample(card, chips)?,
        traces: BTreeMap::new(),
        reads_mode_back: BTreeMap::new(),
        set_reset: BTreeMap::new(),
        read_time: time_a_read(card)?,
    };
    if !layout.inputs_only() {
        for port in CardPort::all(chips) {
            drive(card, port, &mut readings)?;
        }
    }
    Ok(readings)
}

/// Makes one port an output, tests it, and makes it an input again. Going straight to the next port
/// would let both drive for a moment under Comedi, which changes one port's direction at a time.
fn drive(card: &mut dyn Ports, driven: CardPort, readings: &mut Readings) -> Result<()> {
    let CardPort { chip, port } = driven;
    let [a, b, c] = Port::ALL.map(|other| match other == port {
        true => Direction::Output,
        false => Direction::Input,
    });
    let mode = Mode::basic(a, b, c);
    card.configure(chip, mode, [0; 3])?;
    for (step, pattern) in PATTERNS.into_iter().enumerate() {
        card.write(chip, port, 0xff, pattern)?;
        for (read, byte) in sample(card, readings.chips)? {
            let trace = readings.traces.entry((driven, read));
            trace.or_insert([0; PATTERNS.len()])[step] = byte;
        }
    }
    // Comedi offers neither bit set/reset nor access to the control register.
    if let Ok(driver) = card.driver() {
        if port == Port::C && driver.layout().has_bsr() {
            let failed = try_set_reset(driver, chip)?;
            readings.set_reset.insert(chip, failed);
        }
        if let Some(word) = driver.read_control(chip)? {
            *readings.reads_mode_back.entry(chip).or_insert(true) &= word == mode.word();
        }
    }
    // Restore the resting levels first. If a pin has a weak pull resistor, the bus hold of an
    // 82C55A keeps it at its last level.
    card.write(chip, port, 0xff, readings.resting[&driven])?;
    card.configure(chip, Mode::RESET, [0; 3])
}

fn sample(card: &mut dyn Ports, chips: usize) -> Result<BTreeMap<CardPort, u8>> {
    thread::sleep(SETTLING_TIME);
    let read = |at: CardPort| Ok((at, card.read(at.chip, at.port)?));
    CardPort::all(chips).map(read).collect()
}

/// Tests bit set/reset, and returns the first command that fails. Each result is compared with that
/// of a port write, so that a stuck pin is not blamed on the command. The test stops at the first
/// failure, because a card without bit set/reset treats the command as a change of direction.
fn try_set_reset(driver: &mut Driver<dyn PortIo>, chip: usize) -> Result<Option<(Bit, Level)>> {
    for level in [Level::High, Level::Low] {
        let others = (!level).fill();
        for bit in Bit::ALL {
            driver.write_port(chip, Port::C, others ^ bit.mask())?;
            let by_write = driver.read_port(chip, Port::C)?;
            driver.write_port(chip, Port::C, others)?;
            driver.bsr(chip, bit, level)?;
            if driver.read_port(chip, Port::C)? != by_write {
                return Ok(Some((bit, level)));
            }
        }
    }
    Ok(None)
}

fn time_a_read(card: &mut dyn Ports) -> Result<Duration> {
    let mut quickest = Duration::MAX;
    for _ in 0..BATCHES {
        let start = Instant::now();
        for _ in 0..READS_IN_A_BATCH {
            card.read(0, Port::A)?;
        }
        quickest = quickest.min(start.elapsed());
    }
    Ok(quickest / READS_IN_A_BATCH)
}
