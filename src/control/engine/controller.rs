//! Connects the plant to the cards and the state file. It performs the reads and writes that the
//! plant asks for, and reports their results back to the plant.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::cards::Cards;
use super::saver::Saver;
use super::state_store::StateStore;
use crate::config::{CardId, Config, Field, LineId, Pins, PortId};
use crate::control::plant::{Batch, Mismatch, Plant, Role, Stage, State, Step};
use crate::error::{Error, Result, bail};
use crate::rpc::protocol::reply::Stamp;
use crate::time::{Timestamp, time_of_day};

/// The most times that [`confirm`] reads a line. One that keeps changing must not delay the timers.
const MAX_READINGS: usize = 8;

/// The plant, together with the cards that it controls and the files that store its state.
pub(super) struct Controller {
    pub plant: Plant,
    pub cards: Cards,
    pub state_store: StateStore,
    pub saver: Saver,
    /// When the active config was applied, on the real monotonic clock. This serves as the config's
    /// revision, which is unique even across restarts.
    pub configured: Timestamp,
    /// Why this daemon has no supervisor, if it has none.
    pub supervisor_trouble: Option<Error>,
}

/// A write that failed, or read back wrong.
pub(super) struct Failure {
    pub port: PortId,
    pub error: Error,
}

/// Returns the error of the first failure, if there is one.
pub(super) fn first_error(failures: impl IntoIterator<Item = Failure>) -> Result<()> {
    failures.into_iter().next().map_or(Ok(()), |f| Err(f.error))
}

impl Controller {
    pub(super) fn now(&self) -> Timestamp {
        self.cards.platform().now()
    }

    pub(super) fn config(&self) -> &Arc<Config> {
        self.plant.config()
    }

    pub(super) fn state(&self) -> &State {
        self.plant.state()
    }

    /// Stores the state if it has changed.
    pub(super) fn store(&mut self) {
        if self.state_store.has_old_format() {
            // Only a command that writes may replace the state file of an earlier release.
            if self.plant.role() == Role::Reader {
                return;
            }
            self.plant.time_lines_found_on(self.now());
        }
        if let Some(state) = self.plant.take_changed_state() {
            self.state_store.store(state);
        }
    }

    /// Saves the totals that have changed, and waits for the disk. Every engine calls this when it
    /// ends. A command does so after it has stored its state and released the lock.
    pub(super) fn save_totals(&mut self) {
        self.saver.wait(&mut self.plant);
        let is_loaded = |plant: &Plant| plant.state().lifetime.is_loaded;
        if self.plant.is_service() {
            if !is_loaded(&self.plant) {
                // The totals file may have been repaired since the last attempt to load it.
                let now = self.now();
                self.saver.save_and_wait(&mut self.plant, now);
            }
            self.store();
        }
        if is_loaded(&self.plant) && self.state_store.has_state_file() {
            let now = self.now();
            self.saver.save_and_wait(&mut self.plant, now);
        }
    }

    /// The shortest poll interval among the cards that have inputs to scan.
    pub(super) fn shortest_poll(&self) -> Option<Duration> {
        let ports = self.plant.inputs().needed_ports().iter();
        let cards = ports.map(|&port| self.config().card_of(port));
        cards.map(|card| self.cards.poll(card)).min()
    }

    /// The ports that have inputs to scan, on the cards that `due` selects by id and poll interval.
    pub(super) fn needed_ports(
        &self,
        mut due: impl FnMut(CardId, Duration) -> bool,
    ) -> Vec<PortId> {
        let card_of = |port: &PortId| self.config().card_of(*port);
        let needed = self.plant.inputs().needed_ports();
        let by_card = needed.chunk_by(|one, other| card_of(one) == card_of(other));
        let due =
            by_card.filter(|ports| due(card_of(&ports[0]), self.cards.poll(card_of(&ports[0]))));
        due.flatten().copied().collect()
    }

    /// Reads ports, checks their outputs against the latches, and samples their inputs. Every
    /// problem is also recorded as a fault, so a caller may ignore the result. If a scanned input
    /// spans several ports, asking for one of them reads them all.
    pub(super) fn sense(&mut self, asked: &[PortId]) -> Vec<Result<u8>> {
        self.sense_and_check(asked, false)
    }

    /// Like [`Self::sense`], for values that a client has asked for. A scan checks that the card is
    /// present only when a port changes to all ones. This checks whenever all the ports that it
    /// reads on a card are all ones.
    pub(super) fn sense_for_client(&mut self, asked: &[PortId]) -> Vec<Result<u8>> {
        self.sense_and_check(asked, true)
    }

    fn sense_and_check(&mut self, asked: &[PortId], for_client: bool) -> Vec<Result<u8>> {
        let (now, mut ports) = (self.now(), asked.to_vec());
        let wide = self.plant.inputs().widen(&mut ports);
        let mut reads: Vec<_> = ports.iter().map(|&port| self.read(port, now)).collect();
        let mut all_ones: Vec<bool> = reads.iter().map(|read| matches!(read, Ok(0xff))).collect();
        for line in wide {
            self.confirm(line, &ports, &mut reads, &mut all_ones, now);
        }
        if for_client {
            self.check_all_ones_cards(&ports, &all_ones, now);
        }
        let mut samples = Vec::with_capacity(ports.len());
        for ((&port, read), all_ones) in ports.iter().zip(&reads).zip(all_ones) {
            let trusted = !all_ones || self.may_be_present(port, now);
            samples.push((port, read.as_ref().ok().copied().filter(|_| trusted)));
        }
        self.plant.sample(&samples, now);
        reads.truncate(asked.len());
        reads
    }

    /// Makes sure that `reads` contains one consistent value of a line that spans several ports,
    /// and not parts of two values. Any port that reads all ones meanwhile is marked in `all_ones`.
    fn confirm(
        &mut self,
        line: LineId,
        ports: &[PortId],
        reads: &mut [Result<u8>],
        all_ones: &mut [bool],
        now: Timestamp,
    ) {
        let pins = self.config().lines[line].pins.clone();
        // `widen` has added all of the line's ports to `ports`.
        let place = |port| ports.iter().position(|&p| p == port).unwrap_or(0);
        let first = pins.read(|port| *reads[place(port)].as_ref().unwrap_or(&0));
        let failed = pins.ports().any(|port| reads[place(port)].is_err());
        if failed || self.plant.inputs().scanned(&pins) == Some(first) {
            return;
        }
        let confirmed = confirm(&pins, first, |port| {
            let read = self.read(port, now);
            all_ones[place(port)] |= matches!(read, Ok(0xff));
            read.inspect_err(|error| reads[place(port)] = Err(error.clone()))
        });
        for drive in confirmed.iter().flat_map(|&value| pins.place(value)) {
            if let Ok(byte) = &mut reads[place(drive.field.port)] {
                *byte = drive.onto(*byte);
            }
        }
    }

    /// Like [`Self::sense`], for a caller that needs every read to work.
    pub(super) fn sense_or_fail(&mut self, ports: &[PortId]) -> Result<()> {
        self.sense(ports).into_iter().try_for_each(|r| r.map(drop))
    }

    /// Reads a port, and lets the plant compare it with what was written.
    fn read(&mut self, port: PortId, now: Timestamp) -> Result<u8> {
        self.require_open_gates(port)?;
        let read = self.cards.read(port);
        self.cards.note_access(port, read.as_ref().err());
        read.inspect(|&byte| {
            self.plant.observe(port, byte, now);
            self.note_reading(port, byte);
        })
    }

    /// Fails if the port is behind gates that may be closed. A read never opens a card's gates,
    /// since that could switch off outputs that another program left on.
    fn require_open_gates(&self, port: PortId) -> Result<()> {
        let card = &self.config().cards[self.config().card_of(port)];
        if self.state().chips.stage(port) == Stage::Fresh && card.spec.layout().has_gates() {
            bail!(
                Refused,
                "card {} is not initialized, so its gates may still disconnect its pins", card.name;
                "run `dio8255 reinit`, or start the daemon"
            );
        }
        Ok(())
    }

    /// Checks that a card is present if all its `ports` have read all ones, as an empty slot does.
    /// It reads the card's witness, a port with an output that should be low.
    fn check_all_ones_cards(&mut self, ports: &[PortId], all_ones: &[bool], now: Timestamp) {
        let mut silent = BTreeMap::new();
        for (&port, &all_ones) in ports.iter().zip(all_ones) {
            let is_unasked = all_ones && !self.would_newly_seem_missing(port);
            *silent.entry(self.config().card_of(port)).or_insert(true) &= is_unasked;
        }
        for (card, _) in silent.into_iter().filter(|&(_, is_silent)| is_silent) {
            let State { faults, chips, .. } = self.state();
            if let Some(witness) = faults.witness(chips, card).filter(|w| !ports.contains(w)) {
                // A failed read becomes a fault of the card.
                let _ = self.read(witness, now);
            }
        }
    }

    /// Whether the card may be present although `port` reads all ones, as an empty slot does.
    /// Before such inputs are trusted, this reads a port with an output that should be low.
    fn may_be_present(&mut self, port: PortId, now: Timestamp) -> bool {
        let State { faults, chips, .. } = self.state();
        if self.would_newly_seem_missing(port)
            && let Some(witness) = faults.witness(chips, self.config().card_of(port))
            && witness != port
            && let Ok(byte) = self.cards.read(witness)
        {
            self.plant.observe(witness, byte, now);
        }
        !self.seems_missing(port)
    }

    /// Whether all ones would be a change on a scanned port of a card that does not seem missing
    /// yet.
    fn would_newly_seem_missing(&self, port: PortId) -> bool {
        self.plant.inputs().would_change(port, 0xff) && !self.seems_missing(port)
    }

    fn seems_missing(&self, port: PortId) -> bool {
        self.state().faults.floating(self.config(), port).is_some()
    }

    /// Reads back a port's outputs, if it has any that can be read back.
    pub(super) fn verify(&mut self, port: PortId) -> Result<()> {
        if self.state().chips.pins_to_verify(port) == 0 {
            return Ok(());
        }
        let read = match self.state().chips.driven(port) {
            // The port is all outputs, so it has no input to sample.
            0xff => self.read(port, self.now())?,
            _ => self.sense(&[port]).swap_remove(0)?,
        };
        let fault = Mismatch::find(&self.state().chips, port, read);
        fault.map_or(Ok(()), |fault| Err(fault.error(self.config())))
    }

    /// Reads every output back.
    pub(super) fn verify_all(&mut self) {
        let chips = &self.state().chips;
        let ports = self
            .config()
            .ports()
            .filter(|&p| chips.pins_to_verify(p) != 0);
        self.sense(&ports.collect::<Vec<_>>());
    }

    /// Performs a batch's writes. They are marked as in flight in the state file before the first
    /// one reaches the bus. `bsr` is a pin to write with the chip's bit set/reset command.
    pub(super) fn write(&mut self, mut batch: Batch, bsr: Option<Field>) -> Vec<Failure> {
        self.store();
        let (mut outcomes, mut failures, mut now) = (Vec::new(), Vec::new(), Timestamp::ZERO);
        for step in &mut batch.steps {
            let outcome;
            (outcome, now) = self.write_step(step, bsr);
            self.plant.note_presence(step);
            let (port, error) = (step.drive.field.port, outcome.clone().err());
            failures.extend(error.map(|error| Failure { port, error }));
            outcomes.push(outcome);
            if batch.job.is_some() && !failures.is_empty() {
                break;
            }
        }
        self.plant.finish(batch, &outcomes, now);
        failures
    }

    /// Performs one write. Returns its outcome, and the time just after it.
    fn write_step(&mut self, step: &Step, bsr: Option<Field>) -> (Result<()>, Timestamp) {
        let port = step.drive.field.port;
        if step.read_first {
            self.look_for_card(port);
        }
        let written = self.cards.write(self.plant.state(), step.drive, bsr);
        let now = self.now();
        match written {
            Ok(()) => self.plant.wrote(step, now),
            Err(_) => self.plant.write_failed(step, now),
        }
        self.cards.note_access(port, written.as_ref().err());
        let outcome = written.and_then(|()| self.verify(port));
        if outcome.is_err() {
            self.read_other_witness(port);
        }
        // While the card seems to be missing, reading all ones does not confirm the write.
        let doubt = self.state().faults.floating(self.config(), port);
        let doubt = doubt.filter(|_| step.read_first);
        let proof = doubt.map_or(Ok(()), |fault| Err(fault.error(self.config())));
        (outcome.and(proof), now)
    }

    /// Reads another port of the card, to find out why `port` reads all ones. A known fault may
    /// explain that, but the card may also have gone missing again.
    fn read_other_witness(&mut self, port: PortId) {
        let State { faults, chips, .. } = self.state();
        let fault = faults.on(Field::whole(port));
        let witness = faults.witness(chips, self.config().card_of(port));
        if fault.is_some_and(|fault| fault.read == 0xff && !fault.floating)
            && let Some(witness) = witness.filter(|&witness| witness != port)
        {
            self.sense(&[witness]);
        }
    }

    /// Reads a port, and any other port whose fault makes the card seem missing, since the card may
    /// be back.
    fn look_for_card(&mut self, port: PortId) {
        let (config, faults) = (self.config(), &self.state().faults);
        let doubted = faults.floating_on(config, config.card_of(port));
        let others = doubted.map(|fault| fault.wrong.port).filter(|&p| p != port);
        self.sense(&Vec::from_iter(others.chain([port])));
    }

    /// Finds out what became of writes that a killed process left in flight.
    pub(super) fn recover_in_flight(&mut self) {
        let now = self.now();
        let read = |port| self.cards.read(port).ok();
        self.plant.recover_in_flight(read, now);
    }

    /// The time of day at a past time. On the mock, `sim advance` moves both clocks forward.
    pub(super) fn time_of_day(&self, time: Timestamp) -> SystemTime {
        let ahead = self.cards.platform().world().map_or(0, |w| w.offset_ns());
        let ago = self.now() - time;
        SystemTime::now() + Duration::from_nanos(ahead) - ago
    }

    /// Expresses a past time as both time of day and monotonic time.
    pub(super) fn stamp(&self, time: Timestamp) -> Stamp {
        Stamp {
            time: time_of_day(self.time_of_day(time)),
            monotonic_ns: time.nanos(),
        }
    }
}

/// Reads the pins again until two consecutive readings agree. `first` is the reading already taken.
/// If no two agree, it returns the last reading.
///
/// A line's ports are read one after another, so a reading may have the old value in one port and
/// the new value in the next. Two consecutive readings that agree cannot be mixed in that way,
/// provided that the value changed only once.
pub(super) fn confirm(
    pins: &Pins,
    first: u32,
    mut read: impl FnMut(PortId) -> Result<u8>,
) -> Result<u32> {
    let mut last = first;
    for _ in 1..MAX_READINGS {
        let mut bytes: Vec<(PortId, u8)> = Vec::new();
        for port in pins.ports() {
            if bytes.iter().all(|&(done, _)| done != port) {
                bytes.push((port, read(port)?));
            }
        }
        let byte_of = |port| bytes.iter().find(|b| b.0 == port).map_or(0, |b| b.1);
        let before = std::mem::replace(&mut last, pins.read(byte_of));
        if before == last {
            break;
        }
    }
    Ok(last)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Id, Source};

    fn pins() -> Pins {
        let text = r#"
            card.rack = { model = "pc-dio24", base = 0x210 }
            line.dial = { pin = ["A", "B", "C0-C3"], direction = "input" }
        "#;
        let config = Config::parse(Source::BuiltIn, text.into()).unwrap();
        config.target("dial").unwrap().pins
    }

    #[test]
    fn a_change_between_any_two_reads_gives_the_old_value_or_the_new() {
        let (pins, old, new) = (pins(), 0x0_ffff_u32, 0x1_0000);
        for changes_at in 0..10 {
            let mut reads = 0;
            let mut read = |port: PortId| {
                reads += 1;
                let value = if reads > changes_at { new } else { old };
                // The unused pins of port C keep changing.
                value.to_le_bytes()[port.index()] | if port.index() == 2 { reads << 4 } else { 0 }
            };
            let bytes: Vec<u8> = pins.ports().map(&mut read).collect();
            let first = pins.read(|port| bytes[port.index()]);
            let value = confirm(&pins, first, |port| Ok(read(port))).unwrap();
            assert!(value == old || value == new, "{value:#x} at {changes_at}");
            assert!(reads <= 12);
        }
    }

    #[test]
    fn a_line_that_keeps_changing_is_read_a_limited_number_of_times() {
        let mut reads = 0;
        let restless = |_| {
            reads += 1;
            Ok(reads)
        };
        assert_eq!(confirm(&pins(), 0, restless), Ok(0x5_1413));
    }
}
