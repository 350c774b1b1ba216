//! Reads the ports that something needs, and says when the engine must next run.

use super::Engine;
use crate::config::Target;
use crate::error::{Error, Result};
use crate::plant::Claim;

/// How often outputs are read back while inputs are scanned or anything is watched.
const HEALTH_PERIOD: u64 = 250_000_000;
/// How often the daemon looks whether a direct command, whose job it times, has died.
const KEEPER_PERIOD: u64 = 20_000_000;

#[derive(Default)]
pub(super) struct Schedule {
    /// The cards with needed inputs, and those ports.
    scans: Vec<(usize, Vec<usize>)>,
    next_health: Option<u64>,
    next_reaping: u64,
}

impl Engine {
    /// Reads a port: checks its outputs against the record, and samples its inputs.
    pub(super) fn sense(&mut self, port: usize, now: u64) -> Result<u8> {
        let read = self.cards.read(port);
        self.note_access(port, read.as_ref().err());
        let mut sample = read.as_ref().ok().copied();
        if let Some(byte) = sample {
            self.plant.observe(port, byte, now);
        }
        if sample == Some(0xff) {
            // All ones is also what an empty slot reads. Before inputs count as such, ask an output.
            let news = self.plant.awaits_sample(port) || self.plant.last_sample(port) != sample;
            if news
                && self.plant.is_needed(port)
                && self.plant.floating(port / 3).is_none()
                && let Some(witness) = self.plant.witness(port / 3).filter(|&other| other != port)
                && let Ok(byte) = self.cards.read(witness)
            {
                self.plant.observe(witness, byte, now);
            }
            sample = sample.filter(|_| self.plant.floating(port / 3).is_none());
        }
        if self.plant.sample(port, sample, now) {
            self.changed.push(port);
        }
        read
    }

    /// Reads a port's outputs back, if it has any that do.
    pub(super) fn verify(&mut self, port: usize, now: u64) -> Result<()> {
        if self.plant.verified(port) == 0 {
            return Ok(());
        }
        let read = self.sense(port, now)?;
        match self.plant.mismatch(port, read) {
            Some(fault) => Err(self.plant.fault_error(fault)),
            None => Ok(()),
        }
    }

    /// Keeps the outcome of a card's last access, and announces when it changes.
    pub(super) fn note_access(&mut self, port: usize, error: Option<&Error>) {
        let card = self.config().card_of(port);
        let slot = &mut self.cards.slots[card];
        if slot.error.is_some() != error.is_some() {
            slot.error = error.cloned();
            self.announce_fault(card, error.cloned());
        }
    }

    /// Reads every output back. What is wrong becomes a fault, so no error is lost here.
    pub(super) fn check_outputs(&mut self) {
        for port in 0..self.config().ports() {
            let _ = self.verify(port, self.now());
        }
    }

    /// Before a start is judged, reads afresh what its rules go by.
    pub(super) fn refresh_conditions(&mut self, claims: &[Claim]) -> Result<()> {
        if self.plant.state.faults.is_empty() && !self.plant.has_conditions(claims) {
            return Ok(());
        }
        let lines = self.plant.conditions(claims);
        let targets: Vec<Target> = lines.map(|line| self.config().line_target(line)).collect();
        let faults = self
            .plant
            .state
            .faults
            .iter()
            .map(|fault| fault.wrong.port());
        let mut ports: Vec<usize> = targets
            .iter()
            .map(|t| t.field.port())
            .chain(faults)
            .collect();
        if !targets.is_empty() {
            self.update_needs(&targets);
            self.plant.needs_changed = true;
        }
        ports.sort_unstable();
        ports.dedup();
        for port in ports {
            self.plant.distrust_sample(port);
            let read = self.sense(port, self.now());
            // A faulty port that the request does not depend on only stays faulty.
            if targets.iter().any(|target| target.field.port() == port) {
                read?;
            }
        }
        Ok(())
    }

    /// Works out which ports to scan, for the rules, the clients and these `extra` targets.
    pub(super) fn update_needs(&mut self, extra: &[Target]) {
        let reads = self.reads.iter().flat_map(|read| &read.targets);
        let watches = self
            .watches
            .iter()
            .flat_map(|w| w.items.iter().map(|item| &item.0));
        self.plant
            .need(reads.chain(watches).chain(extra).map(|target| target.field));
        let cards = self.plant.config.cards.iter().enumerate();
        let scans = cards.map(|(index, card)| {
            let ports = card.ports().filter(|&port| self.plant.is_needed(port));
            (index, ports.collect::<Vec<_>>())
        });
        self.schedule.scans = scans.filter(|(_, ports)| !ports.is_empty()).collect();
        let watched =
            !self.schedule.scans.is_empty() || !self.watches.is_empty() || !self.reads.is_empty();
        let readable = (0..self.config().ports()).any(|port| self.plant.verified(port) != 0);
        let next = self
            .schedule
            .next_health
            .unwrap_or(self.now() + HEALTH_PERIOD);
        self.schedule.next_health = (watched && readable).then_some(next);
    }

    pub(super) fn sample_new_needs(&mut self) {
        if !self.plant.needs_changed {
            return;
        }
        self.update_needs(&[]);
        self.unmask_interrupts();
        for port in 0..self.config().ports() {
            if self.plant.awaits_sample(port) {
                let _ = self.sense(port, self.now());
            }
        }
    }

    pub(super) fn is_scanned(&self, card: usize) -> bool {
        self.schedule.scans.iter().any(|scan| scan.0 == card)
    }

    /// How often [`Self::scan`] should be called; `None` while no input is needed.
    pub(crate) fn scan_period(&self) -> Option<std::time::Duration> {
        self.period().map(std::time::Duration::from_nanos)
    }

    fn period(&self) -> Option<u64> {
        self.schedule
            .scans
            .iter()
            .map(|scan| self.poll(scan.0))
            .min()
    }

    /// Reads each needed port once, on the cards that `due` picks.
    pub(super) fn scan_cards(&mut self, now: u64, mut due: impl FnMut(&mut Self, usize) -> bool) {
        let scans = std::mem::take(&mut self.schedule.scans);
        for (card, ports) in &scans {
            if due(self, *card) {
                for &port in ports {
                    // A failure has become a fault, and has made the inputs unreadable.
                    let _ = self.sense(port, now);
                }
            }
        }
        self.schedule.scans = scans;
    }

    /// The periodic scan. `periods` is how many have passed since the last; above 1 is an overrun.
    pub(crate) fn scan(&mut self, periods: u64) {
        let (now, period) = (self.now(), self.period().unwrap_or(0));
        self.failures.clear();
        self.scan_cards(now, |engine, card| {
            let poll = engine.poll(card);
            let slot = &mut engine.cards.slots[card];
            if poll > period && now + period / 2 < slot.next_scan.min(now + poll) {
                return false;
            }
            slot.overruns += periods.saturating_sub(1).saturating_mul(period) / poll;
            slot.next_scan = now + poll;
            true
        });
        self.check_health(now);
        if !self.changed.is_empty() || !self.plant.happened.is_empty() {
            self.settle();
        }
    }

    fn check_health(&mut self, now: u64) {
        if self.schedule.next_health.is_some_and(|at| at <= now) {
            self.schedule.next_health = Some(now + HEALTH_PERIOD);
            self.check_outputs();
        }
    }

    /// The next time at which a timer, a debounce or a timeout is due.
    pub(super) fn next_timer(&self, now: u64) -> Option<u64> {
        let plant = match self.writes {
            true => self.plant.next_deadline(now),
            false => self.plant.settling(now).map(|(_, at)| at).min(),
        };
        let reads = self.reads.iter().filter_map(|read| read.deadline);
        let stalls = self
            .transfers
            .iter()
            .filter_map(|transfer| transfer.deadline());
        reads.chain(stalls).chain(plant).min()
    }

    /// When [`Self::tick`] is next due, on the machine's own monotonic clock.
    pub(crate) fn next_wake(&self) -> Option<crate::time::Moment> {
        let quick = self.period().is_some_and(|period| period <= HEALTH_PERIOD);
        let health = self.schedule.next_health.filter(|_| !quick);
        let reaping = self
            .plant
            .has_foreign_jobs()
            .then_some(self.schedule.next_reaping);
        let polls = self.transfers.iter().map(|transfer| transfer.next_poll);
        let chores = polls
            .chain(health)
            .chain(self.storm_end())
            .chain(self.plant.next_retry());
        let chores = chores.chain(reaping.filter(|_| self.is_daemon()));
        // Only a debounce needs the time to tell its deadline, and reading it is not free.
        let now = if self.schedule.scans.is_empty() {
            0
        } else {
            self.now()
        };
        let next = chores.chain(self.next_timer(now)).min()?;
        Some(crate::time::Moment::from_nanos(next.saturating_sub(
            self.cards.site.world().map_or(0, |world| world.offset_ns()),
        )))
    }

    /// Does whatever is due.
    pub(crate) fn tick(&mut self) {
        let now = self.now();
        self.failures.clear();
        let due = self.plant.settling(now).filter(|&(_, at)| at <= now);
        for port in due.map(|(port, _)| port).collect::<Vec<_>>() {
            let _ = self.sense(port, now);
        }
        if self.writes && self.plant.has_foreign_jobs() && self.schedule.next_reaping <= now {
            self.schedule.next_reaping = now + KEEPER_PERIOD;
            self.plant.reap(|keeper| self.lock.is_alive(keeper));
        }
        // Timers come before the chores, which can take a while on a slow bus.
        self.settle();
        self.answer_reads(now);
        self.check_health(now);
        self.end_storms(now);
        self.pump(|transfer| transfer.next_poll <= now, false);
        self.settle();
    }
}
