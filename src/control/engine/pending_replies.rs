//! The clients that wait for the results of the plant's jobs.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::peers::{PeerId, Peers, ReplyTo};
use super::write_request::Style;
use crate::config::Field;
use crate::control::plant::{JobId, Plant};
use crate::error::{Error, Result, error};
use crate::rpc::protocol::reply::{Held, Stamp, Timed};
use crate::rpc::protocol::{Notice, Values, summary};

/// What is needed to reply to the client that started a job, and to notify it later.
pub(super) struct PendingReply {
    pub peer: PeerId,
    /// `None` once the request is answered. A hold is answered when it starts.
    pub reply_to: Option<ReplyTo>,
    pub style: Style,
    /// What the reply shows.
    pub values: Values,
    /// What went wrong with another part of the request. It is reported once this job is done.
    pub trouble: Option<Error>,
    /// The lines that were on when the request came, and that the request turns off.
    pub turned_off: Vec<String>,
    /// The lines that the job keeps off.
    pub held_off: Vec<Arc<str>>,
    /// When the job's outputs were first written.
    pub stamp: Option<Stamp>,
    has_started: bool,
}

impl PendingReply {
    pub(super) fn new(reply_to: &ReplyTo, style: Style, values: Values) -> Self {
        Self {
            peer: reply_to.peer,
            reply_to: Some(reply_to.clone()),
            style,
            values,
            trouble: None,
            turned_off: Vec::new(),
            held_off: Vec::new(),
            stamp: None,
            has_started: false,
        }
    }

    pub(super) fn names(&self) -> Vec<String> {
        self.values.0.iter().map(|(name, _)| name.clone()).collect()
    }
}

/// The pending reply of each job that has a client.
#[derive(Default)]
pub(super) struct PendingReplies(BTreeMap<JobId, PendingReply>);

impl PendingReplies {
    pub(super) fn add(&mut self, job: JobId, pending: PendingReply) {
        self.0.insert(job, pending);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (JobId, &PendingReply)> {
        self.0.iter().map(|(&job, pending)| (job, pending))
    }

    pub(super) fn has(&self, job: JobId) -> bool {
        self.0.contains_key(&job)
    }

    pub(super) fn take_all(&mut self) -> BTreeMap<JobId, PendingReply> {
        std::mem::take(&mut self.0)
    }

    pub(super) fn of(&self, peer: PeerId) -> impl Iterator<Item = (JobId, &PendingReply)> {
        self.iter().filter(move |(_, pending)| pending.peer == peer)
    }

    pub(super) fn owes_reply(&self, peer: PeerId) -> bool {
        self.of(peer).any(|(_, pending)| pending.reply_to.is_some())
    }

    /// The client that waits for a job's answer, and its request written as a command line.
    pub(super) fn unanswered(&self, job: JobId) -> Option<(PeerId, String)> {
        let pending = self
            .0
            .get(&job)
            .filter(|pending| pending.reply_to.is_some())?;
        let request = match pending.style {
            Style::Pulse { .. } => summary::of_names("pulse", pending.names()),
            style => summary::of_values(style.kind().name(), &pending.values),
        };
        Some((pending.peer, request))
    }

    /// If a job never started, adds a note to its error that says which of its turn-offs were made.
    pub(super) fn name_turn_offs(&self, job: JobId, error: Error, plant: &Plant) -> Error {
        match self.0.get(&job).filter(|pending| !pending.has_started) {
            Some(pending) => with_turn_offs(error, &pending.turned_off, plant),
            None => error,
        }
    }

    pub(super) fn has_started(&self, job: JobId) -> bool {
        self.0.get(&job).is_some_and(|pending| pending.has_started)
    }

    /// The pin that a job is to write by bit set/reset, if it is a `bsr`.
    pub(super) fn bsr_pin(&self, job: JobId) -> Option<Field> {
        match self.0.get(&job)?.style {
            Style::Bsr(pin) => Some(pin),
            _ => None,
        }
    }

    /// Whether a job is a pulse that is to be detached as it starts.
    pub(super) fn is_to_detach(&self, job: JobId) -> bool {
        let pending = self.0.get(&job).filter(|pending| !pending.has_started);
        pending.is_some_and(|pending| matches!(pending.style, Style::Pulse { detach: true, .. }))
    }

    /// Keeps the time of a job's first write, for its reply.
    pub(super) fn note_time(&mut self, job: JobId, stamp: impl FnOnce() -> Stamp) {
        if let Some(pending) = self.0.get_mut(&job) {
            pending.stamp.get_or_insert_with(stamp);
        }
    }

    /// Marks a job as started. A hold or a detached pulse is answered at this point.
    pub(super) fn started(&mut self, job: JobId, peers: &mut Peers) {
        let Some(pending) = self.0.get_mut(&job) else {
            return;
        };
        pending.has_started = true;
        if matches!(
            pending.style,
            Style::Hold | Style::Pulse { detach: true, .. }
        ) && let Some(reply_to) = pending.reply_to.take()
        {
            let (values, turned_off) = (pending.values.clone(), pending.turned_off.clone());
            match pending.style {
                Style::Hold => {
                    let held_off = pending.held_off.iter().map(ToString::to_string).collect();
                    peers.reply(
                        &reply_to,
                        Ok(Held {
                            values,
                            turned_off,
                            held_off,
                        }),
                    );
                }
                _ => {
                    let stamp = pending.stamp.clone();
                    peers.reply(&reply_to, Ok(Timed { values, stamp }));
                }
            }
        }
    }

    /// Tells a hold's client that it has lost one of its lines.
    pub(super) fn dropped(&self, job: JobId, name: &str, cause: &str, peers: &mut Peers) {
        if let Some(pending) = self.0.get(&job) {
            let message = match pending.held_off.iter().any(|line| **line == *name) {
                true => format!("{name} is no longer held off ({cause})"),
                false => format!("{name} was turned off early ({cause})"),
            };
            let names = vec![name.to_owned()];
            peers.notify(pending.peer, &Notice::Ended { names, message });
        }
    }

    /// Sends a job's reply. A hold has had its reply already, so it gets a notification if it
    /// failed.
    pub(super) fn finished(&mut self, job: JobId, outcome: Result<()>, peers: &mut Peers) {
        let Some(mut pending) = self.0.remove(&job) else {
            return;
        };
        match (
            &pending.reply_to,
            pending.trouble.take().map_or(outcome, Err),
        ) {
            (Some(reply_to), outcome) => {
                let (values, stamp) = (pending.values, pending.stamp);
                peers.reply(reply_to, outcome.map(|()| Timed { values, stamp }));
            }
            (None, Err(error)) if pending.style == Style::Hold => {
                let (names, message) = (pending.names(), error.to_string());
                peers.notify(pending.peer, &Notice::Ended { names, message });
            }
            (None, _) => {}
        }
    }

    /// Answers the requests whose jobs an earlier engine has started, and those whose jobs were
    /// lost because the state was reset.
    pub(super) fn review(&mut self, plant: &Plant, peers: &mut Peers) {
        for id in Vec::from_iter(self.0.keys().copied()) {
            match plant.state().jobs.get(id) {
                Some(job) if job.is_running() => self.started(id, peers),
                Some(_) => {}
                None => self.finished(id, Err(state_reset_error()), peers),
            }
        }
    }

    /// A client's holds, pulses and delayed turn-ons. A detached pulse does not belong to its
    /// client.
    pub(super) fn releasable(&self, peer: PeerId) -> Vec<JobId> {
        let own =
            |pending: &PendingReply| pending.reply_to.is_some() || pending.style == Style::Hold;
        let jobs = self.of(peer).filter(|(_, pending)| own(pending));
        jobs.map(|(job, _)| job).collect()
    }

    /// Forgets a client, and ends what depends on it.
    pub(super) fn disconnect(&mut self, peer: PeerId, plant: &mut Plant) {
        self.0.retain(|&id, pending| {
            if pending.peer == peer {
                plant.lose_client(id);
            }
            pending.peer != peer
        });
    }
}

/// Adds a note to a request's error that says which of `lines` are off, and which may still be on.
pub(super) fn with_turn_offs(error: Error, lines: &[String], plant: &Plant) -> Error {
    let lines = lines.iter().map(String::as_str);
    let (off, on): (Vec<_>, Vec<_>) = lines.partition(|line| plant.is_confirmed_off(line));
    let error = with_note(error, "turned off as asked", &off);
    with_note(error, "may still be on", &on)
}

/// Adds `(note: a, b)` to an error's reason, unless there are no names.
pub(super) fn with_note(error: Error, note: &str, names: &[impl Borrow<str>]) -> Error {
    match names {
        [] => error,
        _ => error.reworded(|reason| format!("{reason} ({note}: {})", names.join(", "))),
    }
}

fn state_reset_error() -> Error {
    error!(
        CutShort,
        "it was ended early, since the state file was replaced"
    )
}
