//! The queue of turn-offs that cannot use a bridge's ordinary link, because that link is slow or
//! down.
//!
//! A thread sends them over a separate connection. The daemon serves such a connection first, even
//! if it has too many clients. If the daemon is not responding, the turn-offs wait until it resumes
//! or exits. Each line gets its own request, so that one failure does not leave other lines on.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread;
use std::time::Duration;

use super::TIMEOUT;
use super::link::{Event, IF_NOT_RESPONDING, Link, RequestId};
use crate::error::{Error, Result, bail, error};
use crate::rpc::protocol::{Access, Map, Request, Value};

/// How many turn-offs may be unanswered. This many fit in the socket's buffer, so sending never
/// blocks.
const MAX_SENT: usize = 96;
/// How many turn-offs may wait. This is more than the number of lines that a config file can have,
/// because until the daemon has answered, any name could be a line.
const MAX_WAITING: usize = 16 * 1024;
/// How many connections in a row may end without a reply before the oldest turn-off fails.
const MAX_ATTEMPTS: usize = 3;
/// How often the thread checks for new turn-offs while it waits for replies.
const INTERVAL: Duration = Duration::from_millis(20);

/// The request that turns a line off. For a pin, where 0 can mean on, the daemon refuses it.
pub(super) fn request(line: String) -> Request {
    Request::Set(Map(vec![(line, Value::Bool(false))]).into())
}

/// The outcome of one turn-off, once it is known.
#[derive(Clone, Default)]
pub(super) struct Outcome(Arc<OnceLock<Result<()>>>);

#[derive(Default)]
struct State {
    waiting: BTreeMap<String, Outcome>,
    /// The turn-offs that the thread is sending, oldest first.
    taken: VecDeque<(String, Outcome)>,
    failures: Vec<(String, Error)>,
}

impl State {
    fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.taken.is_empty()
    }

    fn finish(&mut self, line: String, outcome: &Outcome, result: Result<()>) {
        if let Err(error) = &result {
            self.failures.push((line, error.clone()));
        }
        outcome.0.get_or_init(|| result);
    }
}

/// The queue of turn-offs, shared between a bridge and the thread that delivers them.
#[derive(Default)]
pub(super) struct TurnOffs {
    state: Mutex<State>,
    changed: Condvar,
}

impl TurnOffs {
    /// Starts the thread. `client` is the sender's name in the daemon's log.
    pub(super) fn start(socket: &Path, access: Access, client: &str) -> Result<Arc<Self>> {
        let (queue, link) = (Arc::<Self>::default(), Link::new(socket, access, client));
        let shared = Arc::clone(&queue);
        let started = thread::Builder::new().spawn(move || shared.deliver(link));
        started.map_err(|cause| Error::io("start a thread", cause))?;
        Ok(queue)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues a line's turn-off. If the queue is full, an error is logged, regardless of the log's
    /// rate limit.
    pub(super) fn add(&self, line: String) -> Outcome {
        let mut state = self.state();
        if state.waiting.len() < MAX_WAITING || state.waiting.contains_key(&line) {
            self.changed.notify_all();
            return state.waiting.entry(line).or_default().clone();
        }
        let full = error!(
            Limit,
            "{MAX_WAITING} other turn-offs are waiting for the daemon"
        );
        let outcome = Outcome::default();
        state.finish(line.clone(), &outcome, Err(full.clone()));
        drop(state);
        log::error!("dropped the turn-off of {line:?}: {full}");
        outcome
    }

    /// Whether a line's turn-off is still to come, and could undo a turn-on that is sent now.
    pub(super) fn is_pending(&self, line: &str) -> bool {
        let state = self.state();
        state.waiting.contains_key(line) || state.taken.iter().any(|(taken, _)| taken == line)
    }

    /// The outcomes of all turn-offs that are still to come.
    pub(super) fn pending(&self) -> Vec<Outcome> {
        let state = self.state();
        let taken = state.taken.iter().map(|(_, outcome)| outcome);
        state.waiting.values().chain(taken).cloned().collect()
    }

    /// Whether [`Self::take_failures`] has failures to return, or may have some soon.
    pub(super) fn is_busy(&self) -> bool {
        let state = self.state();
        !state.is_idle() || !state.failures.is_empty()
    }

    /// The turn-offs that have failed since the last call. The bridge must report them.
    pub(super) fn take_failures(&self) -> Vec<(String, Error)> {
        std::mem::take(&mut self.state().failures)
    }

    /// Waits until these turn-offs have finished, and returns whether all succeeded. Fails if the
    /// daemon does not answer in time.
    pub(super) fn wait_for(&self, outcomes: &[Outcome]) -> Result<bool> {
        let any_open = |_: &mut State| outcomes.iter().any(|outcome| outcome.0.get().is_none());
        let waited = (self.changed).wait_timeout_while(self.state(), TIMEOUT, any_open);
        let (_state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        if wait.timed_out() {
            bail!(
                DaemonLost,
                "the daemon has not answered earlier turn-offs yet";
                "{IF_NOT_RESPONDING}"
            );
        }
        Ok((outcomes.iter()).all(|outcome| outcome.0.get() == Some(&Ok(()))))
    }

    /// The thread's loop. It keeps a connection only while it has work.
    fn deliver(&self, mut link: Link) {
        let mut attempts = 0;
        loop {
            drop((self.changed).wait_while(self.state(), |state| state.is_idle()));
            match link
                .open()
                .and_then(|_| self.send_all(&mut link, &mut attempts))
            {
                Ok(()) => {}
                Err(_) if link.timed_out() => {}
                // No daemon is there. One that starts later must not get an outdated command.
                Err(error) => {
                    let mut state = self.state();
                    let waiting = std::mem::take(&mut state.waiting);
                    for (line, outcome) in
                        std::mem::take(&mut state.taken).into_iter().chain(waiting)
                    {
                        state.finish(line, &outcome, Err(error.clone()));
                    }
                    self.changed.notify_all();
                }
            }
            link.close(error!(DaemonLost, "no turn-off is left"));
            while link.next_event().is_some() {}
        }
    }

    /// Sends turn-offs until none is left or the connection ends. The daemon may close it if it has
    /// too many clients.
    fn send_all(&self, link: &mut Link, attempts: &mut usize) -> Result<()> {
        // The requests of the first entries of `State::taken`, in the same order.
        let mut sent: VecDeque<RequestId> = VecDeque::new();
        loop {
            for line in self.take_unsent(sent.len()) {
                sent.push_back(link.send(request(line))?);
            }
            if sent.is_empty() {
                return Ok(());
            }
            link.listen(Some(INTERVAL), None);
            match link.next_event() {
                Some(Event::Reply(id, result)) => {
                    if let Some(index) = sent.iter().position(|other| *other == id) {
                        *attempts = 0;
                        sent.remove(index);
                        self.finish_taken(index, result.map(drop));
                    }
                }
                Some(Event::Closed(error)) => {
                    *attempts = (*attempts + 1) % MAX_ATTEMPTS;
                    if *attempts == 0 {
                        self.finish_taken(0, Err(error));
                    }
                    return Ok(());
                }
                Some(Event::Notice(_)) | None => {}
            }
        }
    }

    /// Moves waiting turn-offs to `State::taken`, up to [`MAX_SENT`]. Returns the lines in that
    /// list after the first `sent`.
    fn take_unsent(&self, sent: usize) -> Vec<String> {
        let mut state = self.state();
        while state.taken.len() < MAX_SENT
            && let Some(next) = state.waiting.pop_first()
        {
            state.taken.push_back(next);
        }
        let unsent = state.taken.iter().skip(sent);
        unsent.map(|(line, _)| line.clone()).collect()
    }

    fn finish_taken(&self, index: usize, result: Result<()>) {
        let mut state = self.state();
        if let Some((line, outcome)) = state.taken.remove(index) {
            state.finish(line, &outcome, result);
        }
        self.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    #[test]
    fn a_full_queue_reports_what_it_drops_and_still_takes_a_repeat() {
        let queue = TurnOffs::default();
        for number in 0..MAX_WAITING {
            queue.add(format!("line{number}"));
        }
        queue.add("line0".into());
        assert!(queue.take_failures().is_empty());
        assert_eq!(queue.wait_for(&[queue.add("pump".into())]), Ok(false));
        let failures = queue.take_failures();
        assert!(
            matches!(&failures[..], [(line, e)] if line == "pump" && e.kind() == ErrorKind::Limit)
        );
    }
}
