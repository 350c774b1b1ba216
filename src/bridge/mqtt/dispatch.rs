//! Takes commands to the daemon: in order, in time or never, and an off whatever is before it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::command::Command;
use crate::bridge::link::{Link, RequestId};
use crate::bridge::turn_offs::TurnOffs;
use crate::error::{Error, Result, error};
use crate::rpc::protocol::Request;
use crate::rpc::protocol::request::Nothing;

/// How many commands may wait in the bridge. An off finds room all the same.
const MAX_QUEUED: usize = 1024;
/// How many may be unanswered. They fit the socket's buffer, so sending never waits, and they are
/// more than the 64 starts that the daemon lets wait out a dead time.
const MAX_SENT: usize = 96;
/// How long an off keeps its place in the order, before a copy of it joins the queue of turn-offs.
const OFF_WAIT: Duration = Duration::from_millis(250);

/// A command that cannot carry its expiry goes only just after the daemon has shown that it is
/// awake. In the socket of a frozen one, it would act whenever that wakes.
#[derive(Clone, Copy, PartialEq)]
enum Probe {
    None,
    Sent(RequestId),
    Answered,
}

/// A command with its place in the order.
struct Numbered(u64, Command);

pub(super) struct Dispatch {
    count: u64,
    queue: VecDeque<Numbered>,
    /// By the id of the request.
    sent: BTreeMap<RequestId, Numbered>,
    /// For each line whose latest command is an unanswered off: its number, and when it is overdue.
    offs: HashMap<String, (u64, Instant)>,
    probe: Probe,
    turn_offs: Arc<TurnOffs>,
    refusals: Vec<(String, Error)>,
}

fn held_up() -> Error {
    error!(Timeout, "the command may have been held up"; "send it again")
}

fn away() -> Error {
    error!(DaemonLost, "the daemon is away"; "send it again when the node is online")
}

fn crowded() -> Error {
    error!(Limit, "{MAX_QUEUED} commands are waiting already"; "send them more slowly")
}

impl Dispatch {
    pub(super) fn new(turn_offs: Arc<TurnOffs>) -> Self {
        Self {
            count: 0,
            queue: VecDeque::new(),
            sent: BTreeMap::new(),
            offs: HashMap::new(),
            probe: Probe::None,
            turn_offs,
            refusals: Vec::new(),
        }
    }

    /// Takes a command while the link is up.
    pub(super) fn add(&mut self, command: Command) {
        let (now, is_full) = (Instant::now(), self.queue.len() >= MAX_QUEUED);
        self.count += 1;
        if command.is_off() {
            if is_full {
                self.drop_queued(&command.name);
            }
            let entry = self.offs.entry(command.name.clone());
            entry.or_insert((0, now + OFF_WAIT)).0 = self.count;
        } else if command.is_late(now) {
            return self.refusals.push((command.name, held_up()));
        } else if is_full {
            return self.refusals.push((command.name, crowded()));
        } else {
            // A copy of an earlier off could undo this.
            self.offs.remove(&command.name);
        }
        self.queue.push_back(Numbered(self.count, command));
    }

    /// Takes a command while it is not.
    pub(super) fn add_without_link(&mut self, command: Command) {
        match command.is_off() {
            true => _ = self.turn_offs.add(command.name),
            false => self.refusals.push((command.name, away())),
        }
    }

    fn drop_queued(&mut self, line: &str) {
        self.queue.retain(|Numbered(_, command)| {
            if command.name == line && !command.is_off() {
                self.refusals.push((line.to_owned(), crowded()));
            }
            command.name != line
        });
    }

    /// Sends the commands that may go now.
    pub(super) fn send(&mut self, link: &mut Link) -> Result<()> {
        let mut is_awake = self.probe == Probe::Answered;
        if is_awake {
            self.probe = Probe::None;
        }
        while let Some(Numbered(_, command)) = self.queue.front() {
            let now = Instant::now();
            if command.is_late(now) {
                self.refusals.push((command.name.clone(), held_up()));
                self.queue.pop_front();
                continue;
            }
            let must_follow_off = !command.is_off() && self.turn_offs.is_pending(&command.name);
            if must_follow_off || self.sent.len() >= MAX_SENT {
                break;
            }
            let needs_probe = !command.is_off() && !command.can_expire();
            if needs_probe && !std::mem::take(&mut is_awake) {
                if self.probe == Probe::None {
                    self.probe = Probe::Sent(link.send(Request::Info(Nothing {}))?);
                }
                break;
            }
            // It must not act once the bridge has reported it lost.
            let id = link.send(command.request(link.silence_deadline()))?;
            self.sent.extend(self.queue.pop_front().map(|c| (id, c)));
        }
        Ok(())
    }

    /// Takes the daemon's reply.
    pub(super) fn settle(&mut self, id: RequestId, outcome: Result<()>) {
        if self.probe == Probe::Sent(id) {
            self.probe = Probe::Answered;
        }
        let Some(Numbered(number, Command { name, .. })) = self.sent.remove(&id) else {
            return;
        };
        if self.offs.get(&name).is_some_and(|off| off.0 == number) {
            self.offs.remove(&name);
        }
        if let Err(error) = outcome {
            self.refusals.push((name, error));
        }
    }

    /// Gives up all that is unanswered, but for the offs.
    pub(super) fn lose_link(&mut self) {
        self.probe = Probe::None;
        self.offs.clear();
        let sent = std::mem::take(&mut self.sent).into_values();
        for Numbered(_, command) in sent.chain(std::mem::take(&mut self.queue)) {
            self.add_without_link(command);
        }
    }

    /// Gives overdue turn-offs to their own queue. Each keeps its place in the order too, and is repeated
    /// until that is reached, since an earlier start may yet run.
    pub(super) fn hurry_turn_offs(&mut self) {
        let now = Instant::now();
        for (line, (_, due)) in self.offs.iter_mut().filter(|(_, off)| off.1 <= now) {
            self.turn_offs.add(line.clone());
            *due = now + OFF_WAIT;
        }
        self.refusals.extend(self.turn_offs.take_failures());
    }

    /// Whether something waits that no reply on the link may announce.
    pub(super) fn is_busy(&self) -> bool {
        !self.queue.is_empty() || !self.offs.is_empty() || self.turn_offs.is_busy()
    }

    /// The names and errors of the commands that have failed since the last call.
    pub(super) fn take_refusals(&mut self) -> Vec<(String, Error)> {
        std::mem::take(&mut self.refusals)
    }
}
