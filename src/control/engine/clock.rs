//! The engine's timed work: scans, read-backs, timers and interrupts. The engine says when it must
//! next run, and its caller does the waiting.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use super::router::Engine;
use crate::config::{ById, CardId, Config, PortId};
use crate::control::plant::Matching;
use crate::error::Result;
use crate::time::{Timestamp, earliest, monotonic};

/// How often outputs are read back while inputs are scanned or anything is watched.
pub(super) const READ_BACK_WHILE_WATCHED: Duration = Duration::from_millis(250);
/// How often the daemon otherwise reads outputs back, while any is on. The margin keeps it at once
/// a second even if the daemon wakes late.
pub(super) const READ_BACK_WHILE_ON: Duration = Duration::from_millis(900);
/// How far back `health` looks at the scan counts.
const RECENT: Duration = Duration::from_secs(300);
/// Recent scans are counted, and later forgotten, in intervals of this length.
const RECENT_STEP: Duration = Duration::from_secs(10);

impl Engine {
    /// How often [`Self::scan`] should be called; `None` while no input is needed.
    pub(crate) fn scan_period(&self) -> Option<Duration> {
        self.schedule.scan_period
    }

    /// Reads each needed port once, on the cards that `due` selects by id and poll interval.
    pub(super) fn scan_cards(&mut self, due: impl FnMut(CardId, Duration) -> bool) {
        let ports = self.controller.needed_ports(due);
        self.controller.sense(&ports);
    }

    /// Runs the periodic scan. `periods` is the number of scan periods since the last scan. More
    /// than 1 is an overrun.
    pub(crate) fn scan(&mut self, periods: u64) {
        let (now, period) = (
            self.controller.now(),
            self.scan_period().unwrap_or_default(),
        );
        let due = |card, poll| self.schedule.take_scan(card, poll, (period, periods), now);
        let ports = self.controller.needed_ports(due);
        self.controller.sense(&ports);
        self.flush_on_change();
        if self.schedule.take_read_back(now) {
            self.controller.verify_all();
            self.flush_on_change();
        }
    }

    fn flush_on_change(&mut self) {
        if self.controller.plant.has_news() || self.controller.cards.has_fault_changes() {
            self.flush_writes();
        }
    }

    /// The next time at which a timer, a debounce or a timeout is due.
    pub(super) fn next_timer(&self) -> Option<Timestamp> {
        let plant = self.schedule.plant_deadline;
        let resume = self.controller.state().resume_deadline;
        let resume = resume.filter(|_| self.is_service());
        earliest(&[
            plant,
            resume,
            self.reads.deadline(),
            self.streams.deadline(),
        ])
    }

    /// When [`Self::tick`] is next due, on the real monotonic clock.
    pub(crate) fn next_wake(&self) -> Option<Timestamp> {
        earliest(&[
            self.next_wake_for_cards(),
            self.loader.deadline(),
            self.commands.deadline(),
            self.leases.next_check(),
            self.controller.plant.next_move_deadline(),
            self.controller.saver.deadline(),
        ])
    }

    /// The part of [`Self::next_wake`] that follows the platform's clock. It leaves out the timeouts
    /// on other processes and threads, which pass in real time.
    pub(super) fn next_wake_for_cards(&self) -> Option<Timestamp> {
        let (plant, cards) = (&self.controller.plant, &self.controller.cards);
        // Frequent scans also do the read-back, so it needs no wake-up of its own.
        let scans_often = self
            .scan_period()
            .is_some_and(|p| p <= READ_BACK_WHILE_WATCHED);
        let world = cards.platform().world();
        let due = earliest(&[
            self.next_timer(),
            plant.next_retry(),
            plant.next_beat(),
            cards.next_storm_end(),
            self.controller.saver.next_save(),
            world.and_then(|world| world.next_edge()),
            self.streams.next_poll(),
            self.refusals.next_summary(),
            self.schedule.next_read_back().filter(|_| !scans_often),
        ])?;
        Some(due - Duration::from_nanos(world.map_or(0, |world| world.offset_ns())))
    }

    /// Does whatever is due.
    pub(crate) fn tick(&mut self) {
        let now = self.controller.now();
        self.let_delayed_edges_arrive(now);
        self.sample_settled_lines(now);
        self.end_jobs_of_lost_clients();
        // Timers come before the housekeeping, which can take a while on a slow bus.
        self.flush_writes();
        if self.is_service() {
            self.resume_if_overdue();
        }
        if self.schedule.take_read_back(now) {
            self.controller.verify_all();
        }
        let (controller, peers) = (&mut self.controller, &mut self.peers);
        controller.cards.end_storms(now);
        self.refusals.sum_up_if_due(now);
        self.streams.pump(
            |transfer| transfer.next_poll <= now,
            false,
            controller,
            peers,
        );
        if controller.saver.next_save().is_some_and(|due| due <= now) {
            let done = self.loader.done().ok().cloned();
            controller.store();
            controller.saver.start(&mut controller.plant, now, done);
        }
        let (saver, plant) = (&mut controller.saver, &mut controller.plant);
        saver.notice_stuck_save(plant, monotonic());
        let mut file_deadlines = self
            .loader
            .deadline()
            .into_iter()
            .chain(self.commands.deadline());
        if file_deadlines.any(|at| at <= monotonic()) {
            self.serve_file();
        }
        self.flush_writes();
    }

    /// Ends the holds whose leases have expired, and the handed-over jobs whose commands have not
    /// reconnected.
    fn end_jobs_of_lost_clients(&mut self) {
        let (plant, real_time) = (&mut self.controller.plant, monotonic());
        let is_paused = |peer| self.peers.is_paused(peer);
        for job in self.leases.take_expired(real_time, is_paused) {
            plant.end_lease(job);
        }
        if plant.next_move_deadline().is_some_and(|at| at <= real_time) {
            plant.adopt_abandoned_returns(real_time);
            plant.end_abandoned_jobs(real_time);
        }
    }

    /// On the mock, delivers the edges of delayed wires, so that each interrupts when it is due.
    fn let_delayed_edges_arrive(&self, now: Timestamp) {
        if let Some(world) = self.controller.cards.platform().world()
            && world.next_edge().is_some_and(|due| due <= now)
        {
            // If the mock is damaged, the next bus cycle reports that.
            let _ = world.catch_up();
        }
    }

    /// Reads the lines whose debounce or feedback time is over, which may be between two scans.
    fn sample_settled_lines(&mut self, now: Timestamp) {
        let plant = &self.controller.plant;
        let due = plant.inputs().settling(now).filter(|&(_, at)| at <= now);
        let ports = due.flat_map(|(line, _)| plant.config().lines[line].pins.ports());
        let mut ports: Vec<PortId> = ports.collect();
        ports.extend(plant.overdue_feedback_ports(now));
        ports.sort_unstable();
        ports.dedup();
        self.controller.sense(&ports);
    }

    /// Readable when [`Self::serve_interrupts`] has work. It stays the same for the engine's life.
    pub(crate) fn interrupt_fd(&mut self) -> Result<BorrowedFd<'_>> {
        self.controller.cards.interrupt_fd()
    }

    pub(crate) fn serve_interrupts(&mut self) {
        let config = self.controller.config().clone();
        for card in self.controller.cards.take_interrupts() {
            self.scan_cards(|other, _| other == card);
            let (controller, peers) = (&mut self.controller, &mut self.peers);
            let found_news = controller.plant.has_news();
            let on_card = |chip| config.chips[chip].card == card;
            let moved_bytes = self
                .streams
                .pump(|t| on_card(t.chip), true, controller, peers);
            controller
                .cards
                .interrupt_served(card, found_news, moved_bytes);
            self.flush_writes();
        }
    }
}

/// How many scans were due in some interval, and how many of those were missed.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub due: u64,
    pub missed: u64,
}

/// One card's next scan, and the counts of its past scans.
#[derive(Clone)]
struct Scans {
    next: Timestamp,
    missed: u64,
    /// The start time and the tally of each [`RECENT_STEP`], oldest first.
    recent: VecDeque<(Timestamp, Tally)>,
}

const NO_SCANS: Scans = Scans {
    next: Timestamp::ZERO,
    missed: 0,
    recent: VecDeque::new(),
};

impl Scans {
    /// Counts a scan, and those that were missed before it.
    fn count_scan(&mut self, missed: u64, now: Timestamp) {
        self.missed += missed;
        if self
            .recent
            .back()
            .is_none_or(|&(start, _)| now - start >= RECENT_STEP)
        {
            self.recent.retain(|&(start, _)| now - start < RECENT);
            self.recent.push_back((now, Tally::default()));
        }
        if let Some((_, tally)) = self.recent.back_mut() {
            tally.due += 1 + missed;
            tally.missed += missed;
        }
    }
}

/// When each card is next scanned, and when the outputs are next read back.
pub(super) struct Schedule {
    scans: ById<CardId, Scans>,
    /// The period of the read-back, and when it is next due.
    read_back: Option<(Duration, Timestamp)>,
    /// This field and the next are cached after each flush. Computing them visits every line that
    /// is on and every scanned port, and the event loop asks for them between any two steps.
    pub plant_deadline: Option<Timestamp>,
    pub scan_period: Option<Duration>,
}

impl Schedule {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            scans: config.cards.map(|_| NO_SCANS),
            read_back: None,
            plant_deadline: None,
            scan_period: None,
        }
    }

    pub(super) fn reconfigure(&mut self, matching: &Matching) {
        let mut scans = matching.new.cards.map(|_| NO_SCANS);
        for (old, new) in matching.cards.entries() {
            if let Some(new) = *new {
                scans[new] = self.scans[old].clone();
            }
        }
        self.scans = scans;
    }

    /// Resets the scan counts, as a reboot does.
    pub(super) fn forget_scans(&mut self) {
        self.scans = self.scans.map(|_| NO_SCANS);
    }

    pub(super) fn missed_scans(&self, card: CardId) -> u64 {
        self.scans[card].missed
    }

    /// The scans of the last five minutes.
    pub(super) fn recent_scans(&self, card: CardId, now: Timestamp) -> Tally {
        let steps = self.scans[card].recent.iter();
        let steps = steps.filter(|&&(start, _)| now - start < RECENT);
        steps.fold(Tally::default(), |sum, (_, step)| Tally {
            due: sum.due + step.due,
            missed: sum.missed + step.missed,
        })
    }

    /// Returns whether a card with this `poll` interval is due in a scan that runs once a `period`,
    /// and if so counts the scan. `periods` is the number of periods since the last scan.
    pub(super) fn take_scan(
        &mut self,
        card: CardId,
        poll: Duration,
        (period, periods): (Duration, u64),
        now: Timestamp,
    ) -> bool {
        let scans = &mut self.scans[card];
        if poll > period && now + period / 2 < scans.next.min(now + poll) {
            return false;
        }
        let lost = period.as_nanos() * u128::from(periods.saturating_sub(1));
        let is_first = scans.recent.is_empty();
        scans.count_scan(
            if is_first {
                0
            } else {
                (lost / poll.as_nanos()) as u64
            },
            now,
        );
        scans.next = now + poll;
        true
    }

    pub(super) fn set_read_back(&mut self, period: Option<Duration>, now: Timestamp) {
        if period != self.read_back.map(|(period, _)| period) {
            let due = self.next_read_back();
            self.read_back = period.map(|period| {
                let latest = now + period;
                (period, due.map_or(latest, |due| due.min(latest)))
            });
        }
    }

    pub(super) fn next_read_back(&self) -> Option<Timestamp> {
        self.read_back.map(|(_, due)| due)
    }

    /// Returns whether the read-back is due, and if so schedules the next one.
    pub(super) fn take_read_back(&mut self, now: Timestamp) -> bool {
        let due = self.read_back.as_mut().filter(|(_, due)| *due <= now);
        due.map(|(period, due)| *due = now + *period).is_some()
    }
}
