//! Becomes the daemon of a run directory, taking over from a temporary daemon if one runs.

use std::rc::Rc;
use std::time::Duration;

use super::helper::Helper;
use super::listener::Endpoint;
use super::server::{Parts, Server};
use super::supervisor::Supervisor;
use super::systemd::Systemd;
use crate::control::engine::{Engine, FileUse, Opening};
use crate::control::store::{ConfigOptions, DaemonKind, Lock, RunDir};
use crate::error::{ErrorKind, Result, bail};
use crate::rpc::client::{Session, Socket};
use crate::rpc::protocol::internal::StepDown;
use crate::rpc::protocol::{Access, method};
use crate::time::monotonic;

/// How long a temporary daemon may take to step down. If it is not responding, its supervisor will
/// have killed it by then.
const STEP_DOWN_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Start<'a> {
    pub kind: DaemonKind,
    pub dir: &'a RunDir,
    pub choice: &'a ConfigOptions,
    pub file: FileUse,
    pub lock: &'a Rc<Lock>,
}

impl Start<'_> {
    /// Returns a server that has the cards, or `None` if another daemon keeps them. The caller has
    /// blocked the signals.
    pub(super) fn run(&self, opening: Opening) -> Result<Option<Server>> {
        // These steps can block for arbitrarily long, so do them before taking the lock that
        // commands wait for.
        let (endpoints, systemd) = (Endpoint::all(self.dir, self.kind), Systemd::new(self.kind)?);
        self.lock.wait_for_supervisor();
        let mut parts = Some(Parts {
            kind: self.kind,
            endpoints,
            systemd,
            supervisor: Supervisor::start(Helper::supervisor(self.dir, self.choice, self.kind))?,
        });
        let started = self.take_cards(opening, &mut parts);
        // If the daemon did not start, its supervisor must leave the outputs to whichever process
        // drives them.
        parts.into_iter().for_each(|p| p.supervisor.dismiss());
        started
    }

    fn take_cards(
        &self,
        mut opening: Opening,
        parts: &mut Option<Parts>,
    ) -> Result<Option<Server>> {
        loop {
            // Hold the lock until the socket is listening, so that commands wait and then connect.
            let attempt = || {
                if !self.displace_temporary_daemon()? {
                    return Ok(Some(None));
                }
                self.lock.become_daemon(self.kind)?;
                let server = self.open(opening, parts);
                if !matches!(server, Ok(Some(_))) {
                    self.lock.resign();
                }
                server.map(|server| server.map(Some))
            };
            if let Some(outcome) = self.lock.access(|| false, attempt)? {
                return Ok(outcome);
            }
            opening = Opening::read(self.dir, self.choice, self.file);
        }
    }

    /// Asks a temporary daemon to step down. Returns whether no other daemon is left running.
    fn displace_temporary_daemon(&self) -> Result<bool> {
        match self.lock.daemon() {
            None => return Ok(true),
            Some(DaemonKind::Service) => return Ok(false),
            Some(DaemonKind::Temporary) => {}
        }
        let connect = |path: &_| Socket::try_connect_within(path, Access::Write, STEP_DOWN_TIMEOUT);
        // A temporary daemon without a socket is already exiting. One that agrees to step down
        // closes the connection.
        if let Some(socket) = self.dir.with_temporary_socket(connect)? {
            let for_service = self.kind == DaemonKind::Service;
            let request = method::StepDown(StepDown { for_service });
            let reply = Session::new(socket).call_within(request, Some(STEP_DOWN_TIMEOUT));
            if reply.is_err_and(|error| error.kind() == ErrorKind::Owned) {
                return Ok(false);
            }
        }
        if !(self.lock).wait_for_exit(DaemonKind::Temporary, STEP_DOWN_TIMEOUT) {
            bail!(
                Owned,
                "a temporary daemon has the cards of {}, and is not responding",
                self.dir.path().display();
                "run `dio8255 safe`, which kills it and turns the outputs off"
            );
        }
        Ok(true)
    }

    /// `None` if `opening` is out of date.
    fn open(&self, opening: Opening, parts: &mut Option<Parts>) -> Result<Option<Server>> {
        let Some(engine) = Engine::open(opening, Some(self.kind))? else {
            return Ok(None);
        };
        let mut server = Server::new(engine, parts, self.dir, self.lock.clone())?;
        // This daemon may be taking over running pulses from a temporary daemon.
        if self.kind == DaemonKind::Temporary || server.keeper.engine.times_outputs() {
            server.keeper.supervisor.feed(monotonic());
        }
        match server.keeper.engine.start() {
            Ok(()) => {
                // A line's initial value need not be its safe state.
                server.keeper.review_supervisor(monotonic());
                Ok(Some(server))
            }
            Err(error) => {
                server.close().0.dismiss();
                Err(error)
            }
        }
    }
}
