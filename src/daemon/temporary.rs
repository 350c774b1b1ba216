//! Decides when a temporary daemon exits.

use std::time::Duration;

use super::server::Exit;
use crate::control::engine::{Engine, ReplyTo};
use crate::control::store::RunDir;
use crate::error::error;
use crate::rpc::protocol::internal::{Message, StepDown};
use crate::time::{Timestamp, monotonic};

/// After a stop signal, the daemon waits this long before it asks its commands to start a
/// successor. Commands that are being stopped along with it exit meanwhile, so they do not start
/// the successor.
const FIRST_REQUEST: Duration = Duration::from_millis(50);
/// How often the daemon asks again, for commands that have connected since.
const REQUEST_PERIOD: Duration = Duration::from_millis(500);
/// If no successor has started after this long, the daemon ends its timed outputs and exits.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Lifetime {
    dir: RunDir,
    stopping: Option<Stopping>,
    has_successor: bool,
}

/// The daemon has been told to stop, and goes on timing outputs until another takes them over.
struct Stopping {
    next_request: Timestamp,
    deadline: Timestamp,
}

impl Lifetime {
    pub(super) fn new(dir: RunDir) -> Self {
        Self {
            dir,
            stopping: None,
            has_successor: false,
        }
    }

    pub(super) fn on_stop_signal(&mut self) {
        let now = monotonic();
        self.stopping.get_or_insert(Stopping {
            next_request: now + FIRST_REQUEST,
            deadline: now + STOP_TIMEOUT,
        });
    }

    pub(super) fn on_step_down(
        &mut self,
        asked: &StepDown,
        reply_to: &ReplyTo,
        engine: &mut Engine,
    ) {
        if asked.for_service || self.stopping.is_some() {
            self.has_successor = true;
        } else {
            let refusal = error!(Owned, "a temporary daemon runs already");
            engine.peers.fail(reply_to, refusal);
        }
    }

    pub(super) fn next_check(&self) -> Option<Timestamp> {
        let stopping = self.stopping.as_ref()?;
        Some(stopping.next_request.min(stopping.deadline))
    }

    /// Returns how the daemon should exit, if it should exit now. Also asks for a successor when
    /// that is due.
    pub(super) fn check(&mut self, engine: &mut Engine, has_clients: bool) -> Option<Exit> {
        if self.has_successor {
            return Some(Exit::HandOver);
        } else if !has_clients {
            // A script removes the mock's directory when it is done, which removes the cards too.
            let has_cards = || !self.dir.mock || self.dir.path().join("world").exists();
            let is_needed = self.stopping.is_none() && engine.has_outputs_to_end() && has_cards();
            return (!is_needed).then_some(Exit::Stop);
        }
        let (stopping, now) = (self.stopping.as_mut()?, monotonic());
        if stopping.next_request <= now {
            stopping.next_request = now + REQUEST_PERIOD;
            engine.tell_commands(&Message::Replace {});
        }
        (stopping.deadline <= now).then_some(Exit::Stop)
    }
}
