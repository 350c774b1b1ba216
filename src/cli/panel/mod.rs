//! The terminal panel: a live view of every card, which can be armed to switch outputs.

mod board;
pub(super) mod command;
mod state;
mod terminal;
#[cfg(test)]
mod tests;
mod view;

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::rpc::client::{PendingCall, Session};
use crate::rpc::protocol::reply::{Done, Status};
use crate::rpc::protocol::request::{Names, Nothing, Release, StatusParams};
use crate::rpc::protocol::wire::Body;
use crate::rpc::protocol::{Incoming, Notice, Request, method};
use state::{Command, Focus, Shared, State};
use terminal::{Input, Terminal};

/// How often the status is read. Changes in between come as events.
const REFRESH: Duration = Duration::from_millis(200);
/// How long the daemon may be silent before the panel reports it. A key press also expires after
/// this time.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);
const NOT_RESPONDING: &str = "the daemon is not responding";

/// Why a request was sent.
enum Purpose {
    Status(PendingCall<Status>),
    Watch,
    /// A command from a key press, with the message to show once it has finished.
    Command(String),
}

/// The panel's main loop, which passes key presses to the daemon and its replies to the state.
struct Panel {
    session: Session,
    state: Shared,
    pending: HashMap<u64, Purpose>,
    /// The names that the panel is subscribed to.
    watched: Vec<String>,
    /// When the pending status request was sent.
    asked: Option<Instant>,
    refresh_due: Instant,
    cell_due: Instant,
}

/// Runs until the user quits. `pulse` is the initial pulse length.
pub(crate) fn run(connect: impl FnOnce() -> Result<Session>, pulse: Duration) -> Result<()> {
    terminal::check()?;
    let mut session = connect()?;
    let status = session.call_within(
        method::Status(StatusParams::WITH_READINGS),
        Some(5 * RESPONSE_TIMEOUT),
    )?;
    let state = Shared(Arc::new(Mutex::new(State::new(status, pulse))));
    let terminal = Terminal::open(&state)?;
    // Turn logging off. A log line would corrupt the screen, and could block if the terminal does.
    let level = log::max_level();
    log::set_max_level(log::LevelFilter::Off);
    let mut panel = Panel {
        session,
        state,
        pending: HashMap::new(),
        watched: Vec::new(),
        asked: None,
        refresh_due: Instant::now(),
        cell_due: Instant::now(),
    };
    let outcome = panel.serve(&terminal);
    // Release the outputs before closing the terminal, which can block.
    let released = panel.release();
    terminal.close();
    log::set_max_level(level);
    outcome.and(released)
}

impl Panel {
    fn serve(&mut self, terminal: &Terminal) -> Result<()> {
        while self.state.lock().focus != Focus::Quit {
            self.run_timers()?;
            terminal.repaint();
            let due = self.refresh_due.min(self.cell_due);
            let timeout = due.saturating_duration_since(Instant::now());
            match self
                .session
                .receive(Some(timeout), Some(terminal.as_fd()))?
            {
                Some(Incoming::Reply { id, outcome }) => self.on_reply(id, outcome)?,
                Some(Incoming::Notice(notice)) => self.on_notification(notice),
                None => {}
            }
            for input in terminal.take() {
                let Input::Key(key, pressed) = input else {
                    return Ok(());
                };
                let command = self.state.lock().press(key, pressed);
                if let Some(command) = command {
                    self.send(command, pressed)?;
                }
            }
        }
        Ok(())
    }

    fn run_timers(&mut self) -> Result<()> {
        let now = Instant::now();
        if now >= self.cell_due {
            self.cell_due = (self.cell_due + board::CELL).max(now);
            let mut state = self.state.lock();
            if state.live
                && self
                    .asked
                    .is_some_and(|asked| now - asked > RESPONSE_TIMEOUT)
            {
                state.live = false;
                state.disarm(NOT_RESPONDING);
            }
            let live = state.live;
            state.board.advance(live);
            state.tick(now);
        }
        if now >= self.refresh_due {
            self.refresh_due = now + REFRESH;
            if self.asked.is_none() {
                self.asked = Some(now);
                let call = self
                    .session
                    .start(method::Status(StatusParams::WITH_READINGS))?;
                self.pending.insert(call.id, Purpose::Status(call));
            }
        }
        Ok(())
    }

    fn ask(&mut self, request: &Request, purpose: Purpose) -> Result<()> {
        self.pending.insert(self.session.send(request)?, purpose);
        Ok(())
    }

    fn send(&mut self, command: Command, pressed: Instant) -> Result<()> {
        // Check that the daemon responds first. Otherwise the command would wait in its socket, and
        // run whenever the daemon woke up.
        if !command.is_turn_off {
            let left = RESPONSE_TIMEOUT.saturating_sub(pressed.elapsed());
            let answer = (self.session).call_within(method::Info(Nothing {}), Some(left));
            if answer.is_err() || pressed.elapsed() > RESPONSE_TIMEOUT {
                self.state
                    .lock()
                    .disarm("the daemon was too slow, so nothing was sent");
                return Ok(());
            }
        }
        self.refresh_due = Instant::now();
        self.ask(&command.request, Purpose::Command(command.summary))
    }

    fn on_reply(&mut self, id: u64, outcome: Result<Body>) -> Result<()> {
        match (self.pending.remove(&id), outcome) {
            (Some(Purpose::Status(call)), outcome) => {
                self.asked = None;
                return self.show(call.decode_reply(outcome)?);
            }
            // A faulty card can make the subscription fail. The status shows the fault, and the
            // subscription is then retried.
            (Some(Purpose::Watch), Err(_)) => self.watched.clear(),
            (Some(Purpose::Command(summary)), outcome) => {
                self.state.lock().message = outcome.map_or_else(|why| why.to_string(), |_| summary);
            }
            _ => {}
        }
        Ok(())
    }

    /// Applies a status, and subscribes to every row that has a value in it.
    fn show(&mut self, status: Status) -> Result<()> {
        let mut state = self.state.lock();
        state.board.update(status);
        if !std::mem::replace(&mut state.live, true) {
            state.message = "the daemon is responding again".into();
        }
        let readable = state.board.rows.iter().filter(|row| row.value.is_some());
        let names: Vec<_> = readable.map(|row| row.name.clone()).collect();
        drop(state);
        if names == self.watched || names.is_empty() {
            return Ok(());
        }
        self.watched.clone_from(&names);
        self.ask(&Request::Watch(Names { names }), Purpose::Watch)
    }

    fn on_notification(&mut self, notice: Notice) {
        let mut state = self.state.lock();
        match notice {
            Notice::Event(event) => state.board.change(&event.name, &event.value),
            Notice::Lost { count } => {
                state.message = format!("{count} changes are missing from the history")
            }
            Notice::Reloaded {} => state.disarm("the config was reloaded"),
            Notice::Ended { message, .. } => state.message = message,
            Notice::Fault { .. } | Notice::Trip { .. } => self.refresh_due = Instant::now(),
        }
    }

    /// Ends the pulses and delayed turn-ons that were started from the panel.
    fn release(&mut self) -> Result<()> {
        if !self
            .pending
            .values()
            .any(|purpose| matches!(purpose, Purpose::Command(_)))
        {
            return Ok(());
        }
        let request = method::Release(Release::ALL);
        self.session
            .call_within(request, Some(RESPONSE_TIMEOUT))
            .map(|Done {}| ())
    }
}
