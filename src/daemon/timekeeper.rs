//! The engine, with everything that must happen on time however busy the clients keep the event
//! loop.

use super::supervisor::Supervisor;
use super::systemd::Systemd;
use super::temporary::Lifetime;
use super::timers::Ticker;
use crate::control::engine::{Engine, PeerId, ReplyTo};
use crate::control::log_queue;
use crate::rpc::protocol::Request;
use crate::time::{Timestamp, earliest, monotonic};

/// Owns the engine, and runs its timers between requests.
pub(super) struct Timekeeper {
    pub engine: Engine,
    /// Paces the scan.
    pub ticker: Ticker,
    pub systemd: Systemd,
    pub supervisor: Supervisor,
    /// `None` for a service.
    pub lifetime: Option<Lifetime>,
}

impl Timekeeper {
    /// When [`Self::run_due`] next has work, apart from the scan.
    pub(super) fn next_wake(&self) -> Option<Timestamp> {
        earliest(&[
            self.systemd.next_feed(),
            self.supervisor.next_feed(),
            self.engine.next_wake(),
        ])
    }

    /// Runs the timers and the scan if they are due, and returns whether either was. All work for
    /// clients calls this between its steps.
    pub(super) fn run_due(&mut self, now: Timestamp) -> bool {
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

    pub(super) fn run_timers(&mut self, now: Timestamp) {
        self.engine.tick();
        self.systemd.feed(now);
        self.review_supervisor(now);
    }

    pub(super) fn scan(&mut self) {
        match self.ticker.take() {
            0 => {}
            periods => self.engine.scan(periods),
        }
    }

    /// Arms the supervisor if need be, and then runs the request.
    pub(super) fn handle(&mut self, reply_to: ReplyTo, request: Request) {
        if let (Request::StepDown(asked), Some(lifetime)) = (&request, &mut self.lifetime) {
            return lifetime.on_step_down(asked, &reply_to, &mut self.engine);
        }
        self.engine
            .set_supervisor_trouble(self.supervisor.trouble());
        // The supervisor must be watching before the write, because the daemon could hang right
        // after it.
        if may_move_outputs(&request) {
            self.supervisor.feed(monotonic());
        }
        let peer = reply_to.peer;
        self.forward_log(None);
        self.engine.handle(reply_to, request);
        self.forward_log(Some(peer));
    }

    /// Makes the supervisor expect heartbeats while an output is timed or away from its safe state,
    /// and lets it rest otherwise. A temporary daemon always sends them: the user does not know
    /// that it runs, and it would block every command if it hung.
    ///
    /// A request only has to start the heartbeats. Whether they are still needed is decided here,
    /// when the next one is due, so the cost does not grow with the number of requests.
    pub(super) fn review_supervisor(&mut self, now: Timestamp) {
        if self.supervisor.next_feed().is_some_and(|next| now < next) {
            return;
        }
        let engine = &self.engine;
        match self.lifetime.is_some() || engine.times_outputs() || engine.is_away_from_safe_states()
        {
            true => self.supervisor.feed(now),
            false => self.supervisor.rest(),
        }
    }

    /// Does the work that has waited for the config file, which may change the safe states.
    pub(super) fn serve_file(&mut self) {
        self.engine.serve_file();
        self.review_supervisor(monotonic());
    }

    /// Forwards a temporary daemon's new log lines to its commands. `cause` is the client whose
    /// request produced them, if any.
    pub(super) fn forward_log(&mut self, cause: Option<PeerId>) {
        if self.lifetime.is_some() {
            for (level, text) in log_queue::take_copies() {
                self.engine.forward_log(level, text, cause);
            }
        }
    }
}

fn may_move_outputs(request: &Request) -> bool {
    use Request as R;
    !request.only_reads() && !matches!(request, R::Renew(_) | R::Count(_) | R::Send(_) | R::Recv(_))
}
