//! Sends commands to the daemon in order. A command that cannot be sent in time is refused, but a
//! turn-off is always delivered, whatever is queued before it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::command::Command;
use crate::bridge::link::{Link, RequestId};
use crate::bridge::turn_offs::TurnOffs;
use crate::error::{Error, Result, error};
use crate::rpc::protocol::Request;
use crate::rpc::protocol::request::Nothing;

/// How many commands may wait in the bridge. A turn-off is accepted even when the queue is full.
const MAX_QUEUED: usize = 1024;
/// How many commands may be unanswered. This many fit in the socket's buffer, so sending never
/// blocks. It is also more than the 64 turn-ons that the daemon lets wait for a dead time.
const MAX_SENT: usize = 96;
/// How long a turn-off may stay unanswered before a copy of it is also sent through [`TurnOffs`].
const TURN_OFF_WAIT: Duration = Duration::from_millis(250);

/// The state of a check that the daemon is responding. A command that cannot carry an expiry time
/// is sent only just after such a check. Otherwise it could sit in the socket of a stalled daemon,
/// and act whenever that daemon resumes.
#[derive(Clone, Copy, PartialEq)]
enum Probe {
    None,
    Sent(RequestId),
    Answered,
}

/// A command with its sequence number.
struct Numbered(u64, Command);

/// The commands that are queued or unanswered, and the refusals that are still to be reported.
pub(super) struct Dispatch {
    count: u64,
    queue: VecDeque<Numbered>,
    /// The unanswered commands, by request id.
    sent: BTreeMap<RequestId, Numbered>,
    /// For each line whose latest command is an unanswered turn-off: the sequence number of that
    /// command, and when it becomes overdue.
    unanswered_turn_offs: HashMap<String, (u64, Instant)>,
    probe: Probe,
    turn_offs: Arc<TurnOffs>,
    refusals: Vec<(String, Error)>,
}

fn held_up() -> Error {
    error!(Timeout, "the command may have been held up"; "send it again")
}

fn not_connected() -> Error {
    error!(
        DaemonLost,
        "the bridge is not connected to the daemon";
        "send it again when the node is online"
    )
}

fn queue_full() -> Error {
    error!(Limit, "{MAX_QUEUED} commands are waiting already"; "send them more slowly")
}

impl Dispatch {
    pub(super) fn new(turn_offs: Arc<TurnOffs>) -> Self {
        Self {
            count: 0,
            queue: VecDeque::new(),
            sent: BTreeMap::new(),
            unanswered_turn_offs: HashMap::new(),
            probe: Probe::None,
            turn_offs,
            refusals: Vec::new(),
        }
    }

    /// Accepts a command while the link to the daemon is up.
    pub(super) fn add(&mut self, command: Command) {
        let (now, is_full) = (Instant::now(), self.queue.len() >= MAX_QUEUED);
        self.count += 1;
        if command.is_off() {
            if is_full {
                self.drop_queued(&command.name);
            }
            let entry = self.unanswered_turn_offs.entry(command.name.clone());
            entry.or_insert((0, now + TURN_OFF_WAIT)).0 = self.count;
        } else if command.is_stale(now) {
            return self.refusals.push((command.name, held_up()));
        } else if is_full {
            return self.refusals.push((command.name, queue_full()));
        } else {
            // Stop repeating an earlier turn-off, since a copy of it could undo this command.
            self.unanswered_turn_offs.remove(&command.name);
        }
        self.queue.push_back(Numbered(self.count, command));
    }

    /// Accepts a command while the link is down. A turn-off is queued, and anything else is
    /// refused.
    pub(super) fn add_without_link(&mut self, command: Command) {
        match command.is_off() {
            true => _ = self.turn_offs.add(command.name),
            false => self.refusals.push((command.name, not_connected())),
        }
    }

    fn drop_queued(&mut self, line: &str) {
        self.queue.retain(|Numbered(_, command)| {
            if command.name == line && !command.is_off() {
                self.refusals.push((line.to_owned(), queue_full()));
            }
            command.name != line
        });
    }

    /// Sends the queued commands that are ready.
    pub(super) fn send(&mut self, link: &mut Link) -> Result<()> {
        let mut is_responding = self.probe == Probe::Answered;
        if is_responding {
            self.probe = Probe::None;
        }
        while let Some(Numbered(_, command)) = self.queue.front() {
            let now = Instant::now();
            if command.is_stale(now) {
                self.refusals.push((command.name.clone(), held_up()));
                self.queue.pop_front();
                continue;
            }
            let must_follow_off = !command.is_off() && self.turn_offs.is_pending(&command.name);
            if must_follow_off || self.sent.len() >= MAX_SENT {
                break;
            }
            let needs_probe = !command.is_off() && !command.can_expire();
            if needs_probe && !std::mem::take(&mut is_responding) {
                if self.probe == Probe::None {
                    self.probe = Probe::Sent(link.send(Request::Info(Nothing {}))?);
                }
                break;
            }
            // The command expires before the link can time out, so it cannot act after the bridge
            // has reported it lost.
            let id = link.send(command.request(link.silence_deadline()))?;
            self.sent.extend(self.queue.pop_front().map(|c| (id, c)));
        }
        Ok(())
    }

    /// Handles the daemon's reply to a command or a probe.
    pub(super) fn on_reply(&mut self, id: RequestId, outcome: Result<()>) {
        if self.probe == Probe::Sent(id) {
            self.probe = Probe::Answered;
        }
        let Some(Numbered(number, Command { name, .. })) = self.sent.remove(&id) else {
            return;
        };
        if self
            .unanswered_turn_offs
            .get(&name)
            .is_some_and(|off| off.0 == number)
        {
            self.unanswered_turn_offs.remove(&name);
        }
        if let Err(error) = outcome {
            self.refusals.push((name, error));
        }
    }

    /// Refuses all queued and unanswered commands, except for the turn-offs, which move to
    /// [`TurnOffs`].
    pub(super) fn lose_link(&mut self) {
        self.probe = Probe::None;
        self.unanswered_turn_offs.clear();
        let sent = std::mem::take(&mut self.sent).into_values();
        for Numbered(_, command) in sent.chain(std::mem::take(&mut self.queue)) {
            self.add_without_link(command);
        }
    }

    /// Copies overdue turn-offs to [`TurnOffs`]. Each also keeps its place in the ordinary queue,
    /// and the copy is repeated until the original is answered, because an earlier turn-on may
    /// still run.
    pub(super) fn expedite_turn_offs(&mut self) {
        let now = Instant::now();
        for (line, (_, due)) in self
            .unanswered_turn_offs
            .iter_mut()
            .filter(|(_, off)| off.1 <= now)
        {
            self.turn_offs.add(line.clone());
            *due = now + TURN_OFF_WAIT;
        }
        self.refusals.extend(self.turn_offs.take_failures());
    }

    /// Whether work is pending that the caller must poll for, because no reply on the link may
    /// signal it.
    pub(super) fn is_busy(&self) -> bool {
        !self.queue.is_empty() || !self.unanswered_turn_offs.is_empty() || self.turn_offs.is_busy()
    }

    /// The names and errors of the commands that have failed since the last call.
    pub(super) fn take_refusals(&mut self) -> Vec<(String, Error)> {
        std::mem::take(&mut self.refusals)
    }
}
