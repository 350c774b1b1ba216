//! When a temporary daemon ends.

use std::time::Duration;

use super::server::Exit;
use crate::engine::{Engine, Ticket};
use crate::error::error;
use crate::protocol::internal::{Message, StepDown};
use crate::store::RunDir;
use crate::time::{Moment, monotonic};

/// After a signal to stop, the daemon waits this long before it asks for a successor. Commands that
/// are being stopped along with it leave meanwhile, so the successor is not started among them.
const FIRST_REQUEST: Duration = Duration::from_millis(50);
/// It asks again this often, for commands that have come since.
const REQUEST_PERIOD: Duration = Duration::from_millis(500);
/// If no successor has come by then, it ends its timed outputs and exits.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Lifetime {
    dir: RunDir,
    stopping: Option<Stopping>,
    has_successor: bool,
}

/// The daemon has been told to stop, and goes on timing outputs until another takes them over.
struct Stopping {
    next_request: Moment,
    deadline: Moment,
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

    pub(super) fn on_step_down(&mut self, asked: &StepDown, ticket: &Ticket, engine: &mut Engine) {
        if asked.for_service || self.stopping.is_some() {
            self.has_successor = true;
        } else {
            let refusal = error!(Owned, "a temporary daemon runs already");
            engine.peers.fail(ticket, refusal);
        }
    }

    pub(super) fn next_check(&self) -> Option<Moment> {
        let stopping = self.stopping.as_ref()?;
        Some(stopping.next_request.min(stopping.deadline))
    }

    /// Says whether the daemon is to end now, and asks for a successor if that is due.
    pub(super) fn check(&mut self, engine: &mut Engine, has_clients: bool) -> Option<Exit> {
        if self.has_successor {
            return Some(Exit::HandOver);
        } else if !has_clients {
            // A script removes a mock's directory once it is done, and the cards go with it.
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
