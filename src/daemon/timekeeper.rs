//! The engine, with all that must happen on time however busy the clients keep the loop.

use super::systemd::Systemd;
use super::timers::Ticker;
use crate::engine::{Engine, Ticket};
use crate::guard::Guard;
use crate::protocol::Request;
use crate::time::{Moment, monotonic};

pub(super) struct Timekeeper {
    pub engine: Engine,
    /// Paces the scan.
    pub ticker: Ticker,
    pub systemd: Systemd,
    /// `None` where systemd does that job.
    pub guard: Option<Guard>,
}

impl Timekeeper {
    pub(super) fn new(engine: Engine, ticker: Ticker, systemd: Systemd) -> Self {
        Self {
            engine,
            ticker,
            systemd,
            guard: None,
        }
    }

    /// When [`Self::run_due`] next has work, apart from the scan.
    pub(super) fn next_wake(&self) -> Option<Moment> {
        let guard = self.guard.as_ref().and_then(Guard::next_feed);
        let times = [self.engine.next_wake(), self.systemd.next_feed(), guard];
        times.into_iter().flatten().min()
    }

    /// Runs the timers and the scan if they are due, and says whether either was. Every stretch of
    /// work for clients calls this between its steps.
    pub(super) fn run_due(&mut self, now: Moment) -> bool {
        let timers_due = self.next_wake().is_some_and(|wake| wake <= now);
        if timers_due {
            self.run_timers(now);
        }
        let scan_due = self.ticker.next().is_some_and(|next| next <= now);
        if scan_due {
            self.scan();
        }
        timers_due || scan_due
    }

    pub(super) fn run_timers(&mut self, now: Moment) {
        self.engine.tick();
        self.systemd.feed(now);
        self.inform_guard();
    }

    pub(super) fn scan(&mut self) {
        match self.ticker.take() {
            0 => {}
            periods => self.engine.scan(periods),
        }
    }

    pub(super) fn handle(&mut self, ticket: Ticket, request: Request) {
        // The guard must be watching beforehand: the daemon could freeze right after the write.
        if let Some(guard) = &mut self.guard
            && self.engine.may_time_outputs(&request)
        {
            guard.feed(monotonic());
        }
        self.engine.handle(ticket, request);
    }

    /// Has the guard expect signs of life while an output is timed, and only then.
    pub(super) fn inform_guard(&mut self) {
        match &mut self.guard {
            Some(guard) if self.engine.times_outputs() => guard.feed(monotonic()),
            Some(guard) => guard.rest(),
            None => {}
        }
    }
}
