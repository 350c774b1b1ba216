//! Defines [`Engine`], and routes each request to the part of it that handles the request.

use std::collections::BTreeSet;

use super::clock::Schedule;
use super::commands::Commands;
use super::config_loader::{ConfigLoader, FileReading, Task};
use super::controller::{Controller, Failure, first_error};
use super::counts::Counters;
use super::leases::Leases;
use super::peers::{PeerId, Peers, ReplyTo};
use super::pending_replies::PendingReplies;
use super::reads::{Goal, Query, Reads};
use super::refusals::Refusals;
use super::sim::Sim;
use super::streams::{Streams, TransferRequest};
use super::waits::Wait;
use super::watches::Watches;
use super::write_request::{Style, WriteRequest};
use super::{mode, status};
use crate::config::Config;
use crate::control::plant::{JobId, Plant, Role, TripSource, Who};
use crate::control::store::{ConfigOptions, DaemonKind};
use crate::error::{Error, ErrorKind, Result, bail};
use crate::rpc::protocol::reply::{Done, Info, Modes};
use crate::rpc::protocol::request::{self, Release, WatchdogAction};
use crate::rpc::protocol::{Access, READ_SOCKET, Request, SOCKET};
use crate::time::monotonic;

/// Serves clients' requests and runs the timers, for a daemon or for one direct command.
pub(crate) struct Engine {
    pub peers: Peers,
    pub(super) controller: Controller,
    pub(super) pending_replies: PendingReplies,
    pub(super) counters: Counters,
    pub(super) reads: Reads,
    pub(super) watches: Watches,
    pub(super) streams: Streams,
    pub(super) schedule: Schedule,
    pub(super) refusals: Refusals,
    pub(super) leases: Leases,
    pub(super) commands: Commands,
    /// `None` if the engine runs in a command's own process.
    pub(super) kind: Option<DaemonKind>,
    /// The service's options, or those of the command whose request is being run.
    pub(super) choice: ConfigOptions,
    /// The daemon's requests that wait for the config file.
    pub(super) loader: ConfigLoader,
    /// The config file as it was read at start-up, or for the command whose request is being run.
    pub(super) file: Option<FileReading>,
}

impl Engine {
    pub(crate) fn config(&self) -> &Config {
        self.controller.config()
    }

    pub(super) fn is_service(&self) -> bool {
        self.controller.plant.is_service()
    }

    /// Starts a request. Its reply goes to the client's output, now or later.
    pub(crate) fn handle(&mut self, reply_to: ReplyTo, request: Request) {
        self.use_options_of(reply_to.peer, &request);
        let admitted = self.check_access(&reply_to, &request);
        if let Err(error) = admitted.and_then(|()| self.route(&reply_to, &request)) {
            self.refuse(reply_to, &request, error);
        }
        self.make_due_writes();
        // The service stores the state in `output` instead, so that pipelined requests share one
        // store.
        if !self.is_service() {
            self.controller.store();
        }
    }

    /// Checks that this client may make this request.
    fn check_access(&self, reply_to: &ReplyTo, request: &Request) -> Result<()> {
        if self.peers.access(reply_to.peer) == Access::Read && !request.only_reads() {
            bail!(
                Permission,
                "{READ_SOCKET} serves only what changes nothing";
                "use {SOCKET}, which under the service needs the group dio8255"
            );
        }
        match reply_to.batch.is_some() && !self.is_urgent(request) {
            true => self.peers.require_room_in_batches(reply_to.peer),
            false => Ok(()),
        }
    }

    /// Answers a request with an error, and logs it if it was to change something.
    pub(crate) fn refuse(&mut self, reply_to: ReplyTo, request: &Request, error: Error) {
        if !request.only_reads() {
            self.log_refusal_to(self.peers.who(&reply_to), request.summary(), &error);
        }
        match error.kind() {
            ErrorKind::Name => self.with_file(Task::Hint(error), Some(reply_to)),
            _ => self.peers.fail(&reply_to, error),
        }
    }

    pub(crate) fn log_refusal(&mut self, request: String, peer: PeerId, error: &Error) {
        self.log_refusal_to(self.peers.identity(peer), request, error);
    }

    /// Logs a refusal in a service. A direct command's log is its standard error, where its user
    /// reads the error anyway.
    pub(super) fn log_refusal_to(&mut self, who: Who, request: String, error: &Error) {
        if self.is_service() {
            self.refusals
                .log(request, who, error, self.controller.now());
        }
    }

    /// Starts a request in the part that serves it. On an error, the caller sends the refusal.
    fn route(&mut self, reply_to: &ReplyTo, request: &Request) -> Result<()> {
        use Request as R;
        // None of these requests uses a name from the config.
        let is_own_job = matches!(
            request,
            R::Renew(_) | R::Reattach(_) | R::Release(Release { names: None })
        );
        if !is_own_job
            && !matches!(
                request,
                R::Open(_) | R::Identify(_) | R::Safe(_) | R::Reinit(_) | R::SimReboot(_)
            )
        {
            self.controller.state_store.require_same_cards()?;
        }
        // Any process may reboot the mock, at any time.
        let boot = self.controller.cards.platform().boot();
        self.controller.plant.set_boot(boot);
        let (plant, who) = (&self.controller.plant, self.peers.who(reply_to));
        let config = plant.config();
        // This is for requests that have a result at once. The others reply by themselves when they
        // are over.
        macro_rules! reply {
            ($result:expr) => {{
                let result = $result;
                self.peers.reply(reply_to, Ok(result));
            }};
        }
        match request {
            R::Set(p)
                if p.revision
                    .is_some_and(|r| r != self.controller.configured.nanos()) =>
            {
                bail!(Timeout, "the configuration has changed"; "ask `status` again")
            }
            R::Set(p) => self.accept_write(reply_to, request, WriteRequest::set(plant, p))?,
            R::Hold(p) => self.accept_write(reply_to, request, WriteRequest::hold(plant, p))?,
            R::Toggle(p) => self.accept_write(reply_to, request, WriteRequest::toggle(plant, p))?,
            R::Bsr(p) => self.accept_write(reply_to, request, WriteRequest::bsr(plant, p))?,
            R::Pulse(p) => self.accept_write(reply_to, request, WriteRequest::pulse(plant, p))?,
            R::Renew(_) => {
                self.leases.renew(reply_to.peer, monotonic());
                reply!(Done {});
            }
            R::Open(p) => self.begin_open(reply_to, p)?,
            R::Reattach(p) => self.reattach(reply_to, p)?,
            R::StepDown(_) => bail!(Owned, "a service cannot be replaced by another daemon"),
            R::Get(p) => self.read(reply_to, Query::of_names(config, Goal::Get, &p.names)?)?,
            R::Watch(p) => self.read(reply_to, Query::of_names(config, Goal::Watch, &p.names)?)?,
            R::Test(p) => self.read(reply_to, Query::of_values(config, &p.values, Goal::Test)?)?,
            R::Wait(p) => self.wait(reply_to, p, &[])?,
            R::Send(p) => self.transfer(reply_to, &TransferRequest::send(p))?,
            R::Recv(p) => self.transfer(reply_to, &TransferRequest::recv(p))?,
            R::Check(_) => self.with_file(Task::Check, Some(reply_to.clone())),
            R::Preview(_) => self.with_file(Task::Preview, Some(reply_to.clone())),
            R::Reload(_) => self.with_file(Task::Reload(Some(who)), Some(reply_to.clone())),
            R::Reinit(p) => {
                let cards = p.cards.clone();
                self.with_file(Task::Reinit { cards, who }, Some(reply_to.clone()));
            }
            R::Release(p) => reply!(match &p.names {
                Some(names) => self.release_lines(reply_to.peer, names)?,
                None => self.release(reply_to.peer)?,
            }),
            R::Clear(p) => reply!(self.clear(&p.name, &who)?),
            R::Safe(_) => reply!(self.safe(Some(who))?),
            R::Suspend(_) => reply!(self.suspend(who)?),
            R::Resume(_) => reply!(self.resume(who)?),
            R::Watchdog(p) => reply!(self.watchdog(p, &who)?),
            R::Count(p) => {
                let (controller, schedule) = (&mut self.controller, &self.schedule);
                reply!(self.counters.count(p, &who, controller, schedule)?);
            }
            R::Mode(p) => reply!(self.mode(p, &who)?),
            R::Info(_) => reply!(status::info(&self.controller)),
            R::Hello(p) => reply!(self.hello(reply_to.peer, p)?),
            R::Identify(p) => {
                self.peers.identify(reply_to.peer, p);
                reply!(Done {});
            }
            R::Status(p) => {
                let (schedule, streams) = (&self.schedule, &self.streams);
                let controller = &mut self.controller;
                reply!(status::status(p, controller, schedule, streams)?);
            }
            R::SimDrive(p) => reply!(self.sim_drive(p)?),
            R::SimPins(p) => reply!(Sim::of(&self.controller)?.pins(&p.names)?),
            R::SimAdvance(p) => reply!(self.advance(p.duration.0)?),
            R::SimReboot(_) => reply!(self.reboot(&who)?),
        }
        self.log_reason(reply_to, request);
        Ok(())
    }

    /// The first step of any write: ends what is overdue, and what dead processes left on. Returns
    /// the writes that failed in doing so, which are not failures of the request. It also allows a
    /// command's engine to write, which until then only reads.
    pub(super) fn begin_write(&mut self) -> Result<Vec<Failure>> {
        let plant = &mut self.controller.plant;
        if !plant.is_service() {
            plant.begin_writing();
            plant.end_abandoned_jobs(monotonic());
            plant.end_abandoned_lines();
        }
        Ok(match plant.times_outputs() {
            true => self.make_due_writes(),
            false => Vec::new(),
        })
    }

    fn read(&mut self, reply_to: &ReplyTo, query: Query) -> Result<()> {
        let (controller, peers) = (&mut self.controller, &mut self.peers);
        self.reads.begin(reply_to, query, controller, peers)
    }

    /// Starts a `wait`. In a wait for edges, `armed` has the indexes of the targets that an earlier
    /// daemon has seen at another value.
    pub(super) fn wait(
        &mut self,
        reply_to: &ReplyTo,
        params: &request::Wait,
        armed: &[usize],
    ) -> Result<()> {
        let goal = |wanted| Goal::Wait(Wait::new(params, wanted, armed));
        self.read(
            reply_to,
            Query::of_values(self.config(), &params.values, goal)?,
        )
    }

    pub(super) fn transfer(
        &mut self,
        reply_to: &ReplyTo,
        asked: &TransferRequest<'_>,
    ) -> Result<()> {
        self.config().handshake(asked.stream, asked.direction)?;
        self.controller.state_store.require_current_config()?;
        self.streams.reserve(reply_to.peer, asked)?;
        self.begin_write()?;
        self.controller.initialize_all()?;
        let (controller, peers) = (&mut self.controller, &mut self.peers);
        self.streams.begin(reply_to, asked, controller, peers)
    }

    fn mode(&mut self, params: &request::Mode, who: &Who) -> Result<Modes> {
        let asked = mode::ModeRequest::new(self.controller.state(), params)?;
        if asked.changes_any() {
            self.controller.state_store.require_current_config()?;
            self.begin_write()?;
            asked.carry_out(&mut self.controller, who)?;
        }
        Ok(asked.reply(self.controller.state()))
    }

    fn hello(&mut self, peer: PeerId, params: &request::Hello) -> Result<Info> {
        if let Some(name) = &params.client {
            self.peers.name(peer, name)?;
        }
        self.watches.set_listening(peer, params.notices);
        Ok(status::info(&self.controller))
    }

    fn watchdog(&mut self, params: &request::Watchdog, who: &Who) -> Result<Done> {
        let watchdog = self.config().watchdog_named(&params.name)?;
        // A feed that comes after the deadline is too late, even if the timer has not run yet.
        self.begin_write()?;
        let (now, plant) = (self.controller.now(), &mut self.controller.plant);
        match params.action {
            WatchdogAction::Feed => plant.feed_watchdog(watchdog, now)?,
            WatchdogAction::Clear => {
                plant.clear_trip(TripSource::Watchdog(watchdog));
                log::info!("watchdog {} cleared, for {who}", params.name);
            }
        }
        Ok(Done {})
    }

    /// Ends a client's holds, pulses, delayed turn-ons and transfers.
    fn release(&mut self, peer: PeerId) -> Result<Done> {
        self.begin_write()?;
        let (controller, peers) = (&mut self.controller, &mut self.peers);
        self.streams.release(peer, controller, peers);
        self.release_jobs(self.pending_replies.releasable(peer), Plant::release)
    }

    /// Ends a client's holds of some lines.
    fn release_lines(&mut self, peer: PeerId, names: &[String]) -> Result<Done> {
        let (config, mut outputs) = (self.config(), BTreeSet::new());
        for name in names {
            let pins = config.target(name)?.pins;
            outputs.extend(pins.fields().flat_map(|field| config.outputs_on(field)));
        }
        let holds = self
            .pending_replies
            .of(peer)
            .filter(|(_, pending)| pending.style == Style::Hold);
        self.release_jobs(holds.map(|(job, _)| job).collect(), |plant, job| {
            plant.release_some(job, |output| outputs.contains(&output));
        })
    }

    /// Applies `release` to some jobs. It fails if a write to one of their ports fails.
    fn release_jobs(
        &mut self,
        jobs: Vec<JobId>,
        release: impl Fn(&mut Plant, JobId),
    ) -> Result<Done> {
        let (plant, mut ports) = (&mut self.controller.plant, Vec::new());
        for id in jobs {
            for claim in plant.state().jobs.get(id).iter().flat_map(|j| &j.claims) {
                ports.extend(plant.config().pins_of(claim.output).ports());
            }
            release(plant, id);
        }
        let failures = self.flush_writes().into_iter();
        first_error(failures.filter(|failure| ports.contains(&failure.port))).map(|()| Done {})
    }

    /// Forgets a client, and ends what depends on it.
    pub(crate) fn disconnect(&mut self, peer: PeerId) {
        let (controller, peers) = (&mut self.controller, &mut self.peers);
        self.pending_replies.disconnect(peer, &mut controller.plant);
        self.streams.disconnect(peer, controller, peers);
        self.reads.disconnect(peer);
        self.watches.disconnect(peer);
        self.loader.disconnect(peer);
        self.commands.disconnect(peer);
        self.peers.remove(peer);
        self.flush_writes();
    }

    /// Ends the holds and delayed turn-ons of a client that has disconnected, but cannot be
    /// forgotten yet.
    pub(crate) fn abandon_jobs(&mut self, peer: PeerId) {
        self.pending_replies
            .disconnect(peer, &mut self.controller.plant);
        self.flush_writes();
    }

    /// The bytes that wait for a client. The caller removes what it has sent. The state is stored
    /// first, so no client hears of a write that a kill could lose.
    pub(crate) fn output(&mut self, peer: PeerId) -> Option<&mut Vec<u8>> {
        if self.is_service() {
            self.controller.store();
        }
        self.peers.output(peer)
    }

    /// Tells a client about the events that it lost. Call this when the client's queue has emptied.
    pub(crate) fn catch_up(&mut self, peer: PeerId) {
        let (controller, peers) = (&self.controller, &mut self.peers);
        self.watches.catch_up(peer, controller, peers);
    }

    /// Whether a client has a request that is not answered yet.
    pub(crate) fn owes_reply(&self, peer: PeerId) -> bool {
        self.pending_replies.owes_reply(peer)
            || self.reads.owes_reply(peer)
            || self.streams.owes_reply(peer)
            || self.loader.owes_reply(peer)
    }

    /// Whether a temporary daemon that has no client must stay: for a turn-off that is not
    /// confirmed, or for a moving job.
    pub(crate) fn has_outputs_to_end(&self) -> bool {
        let writes = self.controller.plant.role() != Role::Reader;
        writes && (self.times_outputs() || self.has_moving_jobs())
    }

    pub(crate) fn set_supervisor_trouble(&mut self, trouble: Option<Error>) {
        self.controller.supervisor_trouble = trouble;
    }

    /// Whether any output is timed or about to be, or must be off and is not known to be.
    pub(crate) fn times_outputs(&self) -> bool {
        self.controller.plant.times_outputs()
    }

    /// Whether the safe states would change anything. It is too slow to ask for each request.
    pub(crate) fn is_away_from_safe_states(&self) -> bool {
        self.controller.plant.is_away_from_safe_states()
    }
}
