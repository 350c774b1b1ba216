//! A card's open device node, and the search for the card after Comedi has detached it.
//!
//! Opening a node blocks while any other program is in a call on it, and finding an ISA card opens
//! every candidate node. So a daemon searches in a thread, and at a limited rate.

use std::{
    sync::mpsc::{self, Receiver, TryRecvError},
    thread,
    time::{Duration, Instant},
};

use super::node::Survey;
use crate::{
    backend::{card_user::CardUser, host::Host},
    card::{Address, Spec},
    error::{Error, ErrorKind, Result},
    sys::process::{set_priority, spawn_helper},
};

/// A daemon that has just died keeps its lock until the kernel has closed its files.
const LOCK_TRIES: u32 = 50;
const LOCK_RETRY: Duration = Duration::from_millis(10);
/// The shortest time between two of a daemon's searches for a card that has gone.
const SEARCH_INTERVAL: Duration = Duration::from_millis(100);

/// What it takes to find and open a card.
#[derive(Clone)]
struct Target {
    spec: Spec,
    address: Address,
    user: CardUser,
}

pub(super) struct Connection {
    target: Target,
    /// The open node, or why there is none.
    node: Result<Survey>,
    /// The result of a search that is under way.
    search: Option<Receiver<Result<Survey>>>,
    next_search: Instant,
}

impl Target {
    fn open(&self) -> Result<Survey> {
        let survey = || Host::real().survey_comedi(&self.spec, &self.address);
        let mut found = survey()?;
        for _ in 0..LOCK_TRIES {
            if !found.locked || self.user != CardUser::Direct {
                break;
            }
            thread::sleep(LOCK_RETRY);
            found = survey()?;
        }
        if found.locked {
            return Err(found.node.in_use());
        }
        if self.user == CardUser::Service {
            for &subdevice in &found.subdevices {
                let locked = found.device.lock(subdevice);
                locked.map_err(|cause| found.node.call_failed(cause))?;
            }
        }
        Ok(found)
    }
}

impl Connection {
    pub(super) fn open(spec: &Spec, address: &Address, user: CardUser) -> Result<Self> {
        let target = Target {
            spec: spec.clone(),
            address: address.clone(),
            user,
        };
        Ok(Self {
            node: Ok(target.open()?),
            target,
            search: None,
            next_search: Instant::now(),
        })
    }

    /// The open node. If the card is gone, a daemon gets the last error at once and does not wait
    /// for the search.
    pub(super) fn node(&mut self) -> Result<&Survey> {
        match self.target.user {
            _ if self.node.is_ok() => {}
            CardUser::Direct => self.node = self.target.open(),
            CardUser::Service | CardUser::TemporaryDaemon => self.search_in_background(),
        }
        self.node.as_ref().map_err(Error::clone)
    }

    /// Closes the node, because Comedi has detached the card.
    pub(super) fn lose(&mut self, cause: Error) {
        self.node = Err(cause);
    }

    /// Finds a card that has gone, and waits for the result. Only initialization does this.
    pub(super) fn reopen_if_lost(&mut self) -> Result<()> {
        // Wait for a search that is under way. If it succeeds it holds the lock, which would make a
        // second search fail.
        if let Some(result) = self.search.take().and_then(|search| search.recv().ok()) {
            self.node = result;
        }
        if self.node.is_err() {
            self.node = self.target.open();
        }
        self.node.as_ref().map(drop).map_err(Error::clone)
    }

    fn search_in_background(&mut self) {
        match self.search.as_ref().map(Receiver::try_recv) {
            Some(Err(TryRecvError::Empty)) => return,
            // Whatever the search ran into, a card that has gone is a hardware fault.
            Some(Ok(result)) => self.node = result.map_err(|e| e.with_kind(ErrorKind::Hardware)),
            Some(Err(TryRecvError::Disconnected)) | None => {}
        }
        self.search = None;
        if self.node.is_ok() || Instant::now() < self.next_search {
            return;
        }
        self.next_search = Instant::now() + SEARCH_INTERVAL;
        let ((sender, receiver), target) = (mpsc::channel(), self.target.clone());
        let started = spawn_helper("comedi", move || {
            // At the daemon's real-time priority, this thread would starve the event loop.
            let _ = set_priority(None);
            // The send fails harmlessly if the card has been closed meanwhile.
            let _ = sender.send(target.open());
        });
        self.search = started.is_ok().then_some(receiver);
    }
}
