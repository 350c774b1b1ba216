//! Takes commands to the daemon: in order, in time or never, and an off whatever is before it.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::bypass::Bypass;
use super::command::Command;
use super::link::{Daemon, Link};
use crate::error::{Error, Result, error};
use crate::protocol::Request;
use crate::protocol::request::Nothing;

/// How many commands may wait in the bridge. An off finds room all the same.
const MAX_QUEUED: usize = 1024;
/// How many may be unanswered. They fit the socket's buffer, so sending never waits, and they are
/// more than the 64 starts that the daemon lets wait out a dead time.
const MAX_SENT: usize = 96;
/// How long an off keeps its place in the order, before a copy of it takes the bypass.
const OFF_WAIT: Duration = Duration::from_millis(250);

/// A command that cannot carry its expiry goes only just after the daemon has shown that it is
/// awake. In the socket of a frozen one, it would act whenever that wakes.
#[derive(Clone, Copy, PartialEq)]
enum Probe {
    None,
    Sent(u64),
    Answered,
}

/// A command with its place in the order.
struct Numbered(u64, Command);

pub(super) struct Dispatch {
    count: u64,
    queue: VecDeque<Numbered>,
    /// By the id of the request.
    sent: HashMap<u64, Numbered>,
    /// For each line whose latest command is an unanswered off: its number, and when it is overdue.
    offs: HashMap<String, (u64, Instant)>,
    probe: Probe,
    bypass: Bypass,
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
    pub(super) fn new(daemon: Daemon) -> Self {
        Self {
            count: 0,
            queue: VecDeque::new(),
            sent: HashMap::new(),
            offs: HashMap::new(),
            probe: Probe::None,
            bypass: Bypass::new(daemon),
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
            true => self.bypass.add(command.name),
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
        self.bypass.greets = !link.is_old();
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
            let must_follow_off = !command.is_off() && self.bypass.carries(&command.name);
            if must_follow_off || self.sent.len() >= MAX_SENT {
                break;
            }
            let needs_probe = !command.is_off() && !command.can_expire(link.is_old());
            if needs_probe && !std::mem::take(&mut is_awake) {
                if self.probe == Probe::None {
                    self.probe = Probe::Sent(link.send(&Request::Info(Nothing {}))?);
                }
                break;
            }
            // It must not act once the bridge has reported it lost.
            let id = link.send(&command.request(link.is_old(), link.end_of_patience(now)))?;
            self.sent.extend(self.queue.pop_front().map(|c| (id, c)));
        }
        Ok(())
    }

    /// Takes the daemon's reply.
    pub(super) fn settle(&mut self, id: u64, outcome: Result<()>) {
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

    /// Sends overdue offs by the bypass. Each keeps its place in the order too, and is repeated
    /// until that is reached, since an earlier start may yet run.
    pub(super) fn hurry_offs(&mut self) {
        let now = Instant::now();
        for (line, (_, due)) in self.offs.iter_mut().filter(|(_, off)| off.1 <= now) {
            self.bypass.add(line.clone());
            *due = now + OFF_WAIT;
        }
        self.bypass.advance(&mut self.refusals);
    }

    /// Whether something waits that no reply on the link may announce.
    pub(super) fn is_busy(&self) -> bool {
        !(self.queue.is_empty() && self.offs.is_empty() && self.bypass.is_idle())
    }

    /// The names and errors of the commands that have failed since the last call.
    pub(super) fn take_refusals(&mut self) -> Vec<(String, Error)> {
        std::mem::take(&mut self.refusals)
    }
}
