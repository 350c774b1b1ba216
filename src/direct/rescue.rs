//! What a [guard](crate::guard) does once its owner is dead.

use std::rc::Rc;

use super::own_engine::{PEER, open_engine, take_messages};
use crate::engine::{Engine, FileUse, Opening, Ticket};
use crate::error::{Error, ErrorKind, Result};
use crate::guard::{Arguments, Fate, Lookout, RETRY};
use crate::log_queue::LogWriter;
use crate::plant::DAEMON;
use crate::protocol::request::Nothing;
use crate::protocol::wire::Id;
use crate::protocol::{Incoming, Request};
use crate::store::{Choice, Lock, LogFile, RunDir, Urgency};

/// The whole life of a guard.
pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let dir = arguments.dir();
    let lookout = Lookout::start(arguments)?;
    let Some((lock, _)) = &lookout.lock else {
        // The daemon ends the holds of a client that is dead.
        lookout.wait();
        return Ok(());
    };
    let mut rescue = Rescue {
        dir: dir?,
        choice: arguments.choice(),
        lock: lock.clone(),
        owes_safe: arguments.owner_is_daemon(),
    };
    rescue.run(&lookout.wait());
    Ok(())
}

struct Rescue {
    dir: RunDir,
    choice: Choice,
    lock: Rc<Lock>,
    /// Whether the safe states are yet to be asked for. After that, the record says what is left.
    owes_safe: bool,
}

impl Rescue {
    fn run(&mut self, fate: &Fate) {
        if self.cards_are_gone() {
            return;
        }
        // The outputs come first, so a log that cannot be kept is no reason to stop.
        let _log = LogWriter::to(LogFile::new(&self.dir));
        match self.owes_safe {
            true => log::warn!("guard: {fate}; taking the safe states"),
            false => log::warn!("guard: {fate}; ending its outputs"),
        }
        let mut told = None;
        while let Err(error) = self.attempt() {
            if told.as_ref() != Some(&error) {
                log::error!("guard: {error}");
            }
            if !self.should_retry(&error) {
                return;
            }
            told = Some(error);
            std::thread::sleep(RETRY);
            if self.cards_are_gone() {
                return;
            }
        }
    }

    fn attempt(&mut self) -> Result<()> {
        // The record says what is on. The user's file may be what the owner froze on.
        let read = |rescue: &Self| Opening::read(&rescue.dir, &rescue.choice, FileUse::Ignore);
        while !self.attempt_with(read(self))? {}
        Ok(())
    }

    /// Says whether it could, which it cannot if `opening` is out of date.
    fn attempt_with(&mut self, opening: Opening) -> Result<bool> {
        self.lock.clone().access(Urgency::Ending, || {
            // A daemon ends what dead processes have left on.
            if !self.lock.is_alive(DAEMON) {
                match open_engine(opening, &self.lock)? {
                    Some(engine) => self.end_outputs(engine)?,
                    None => return Ok(false),
                }
            }
            self.lock.stop_retrying();
            Ok(true)
        })
    }

    /// The engine is closed before the lock is free: VFIO and Comedi give a card to one process at
    /// a time, and a new daemon may be waiting.
    fn end_outputs(&mut self, mut engine: Engine) -> Result<()> {
        if !std::mem::take(&mut self.owes_safe) {
            return engine.end_orphans();
        }
        let ticket = Ticket {
            batch: None,
            peer: PEER,
            id: Id::Number(1),
        };
        engine.handle(ticket, Request::Safe(Nothing {}));
        self.lock.stop_guarding_daemon();
        let mut messages = take_messages(&mut engine)?.into_iter();
        messages.try_for_each(|message| match message {
            Incoming::Reply { outcome, .. } => outcome.map(drop),
            Incoming::Notice(_) => Ok(()),
        })
    }

    /// The mock's cards are a file, which a script removes with the directory once it is done. The
    /// other files may go first, and one that came back then would make its `rm -r` fail.
    fn cards_are_gone(&self) -> bool {
        let lacks = |name: &str| self.dir.mock && !self.dir.path().join(name).exists();
        if lacks("lock") || lacks("record") {
            std::thread::sleep(RETRY);
        }
        lacks("world")
    }

    fn should_retry(&self, error: &Error) -> bool {
        // With no record, nothing says what is on. A card that needs the daemon has been reset.
        use ErrorKind::{Config, NeedsDaemon, Record};
        let hopeless = matches!(error.kind(), Config | Record | NeedsDaemon);
        // One guard is enough to retry for all, or a stuck pin would collect one for each pulse.
        !hopeless && (self.owes_safe || self.lock.become_retrier())
    }
}
