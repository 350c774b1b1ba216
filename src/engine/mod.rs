//! Runs the plant on the cards, and answers requests. The daemon and direct commands share all of
//! it, so a command and a rule mean the same either way.
//!
//! The engine never waits. Its caller gives it requests, asks when to wake it, and delivers what it
//! has put out for each client.

mod cards;
mod configure;
mod handover;
mod interrupts;
mod mode;
mod orders;
mod peers;
mod read;
mod safe;
mod scan;
mod setup;
pub(crate) mod sim;
mod status;
mod stream;
#[cfg(test)]
mod tests;
mod watch;
mod write;

use std::rc::Rc;

use crate::error::{Error, Result};
use crate::plant::{Cause, DAEMON, Plant};
use crate::protocol::Request;
use crate::protocol::reply::Done;
use crate::store::{Choice, Lock, Record, RunDir};

pub(crate) use handover::Handover;
pub(crate) use peers::{PeerId, Peers, Ticket};

pub(crate) struct Engine {
    pub peers: Peers,
    plant: Plant,
    cards: cards::Cards,
    dir: RunDir,
    lock: Rc<Lock>,
    choice: Choice,
    /// `None` until the first write of this boot.
    record: Option<Record>,
    /// Why only `safe` and `reinit` may run: an unreadable record, or another file in force.
    blocked: Option<Error>,
    /// Why a changed file is not in force. Reads and offs go on.
    objection: Option<Error>,
    objection_told: bool,
    /// Whether this process has asked for a write. Until then it moves no pin, whatever is due.
    writes: bool,
    orders: Vec<orders::Order>,
    reads: Vec<read::Read>,
    watches: Vec<watch::Watch>,
    transfers: Vec<stream::Transfer>,
    /// Each direction of a stream stays with one client, so that chunks of two never mix.
    stream_users: Vec<(String, crate::chip::Direction, PeerId)>,
    /// Bytes sent and received by this process, by stream name.
    totals: std::collections::HashMap<String, [u64; 2]>,
    /// Ports on which a reading may have changed since clients were last told.
    changed: Vec<usize>,
    /// Ports whose write failed while handling the present request or timer.
    failures: Vec<(usize, Error)>,
    schedule: scan::Schedule,
    /// The last cause that was logged, with its text. A busy client gives the same one many times.
    last_cause: Option<(Cause, String)>,
}

impl Engine {
    fn is_daemon(&self) -> bool {
        self.plant.me == DAEMON
    }

    fn now(&self) -> u64 {
        self.cards.site.now().nanos()
    }

    pub(crate) fn config(&self) -> &crate::config::Config {
        &self.plant.config
    }

    /// Starts a request. Its reply goes to the client's output, now or later.
    pub(crate) fn handle(&mut self, ticket: Ticket, request: Request) {
        self.failures.clear();
        if let Err(error) = self.dispatch(&ticket, &request) {
            let error = self.hint_at_file(error);
            self.peers.reply(&ticket, Err::<Done, _>(error));
        }
        self.make_due_writes();
        // The daemon leaves this to `output`, so that pipelined requests share one store.
        if !self.is_daemon() {
            self.store();
        }
    }

    /// The bytes that wait for a client. The caller removes what it has sent. The state is stored
    /// first, so no client hears of a write that a kill could lose.
    pub(crate) fn output(&mut self, peer: PeerId) -> Option<&mut Vec<u8>> {
        if self.is_daemon() {
            self.store();
        }
        self.peers.output(peer)
    }

    fn dispatch(&mut self, ticket: &Ticket, request: &Request) -> Result<()> {
        let who = self.peers.who(ticket.peer);
        let mends = matches!(
            request,
            Request::Safe(_) | Request::Reinit(_) | Request::SimReboot(_)
        );
        if let Some(error) = self.blocked.as_ref().filter(|_| !mends) {
            return Err(error.clone());
        }
        // These have a result at once; the rest reply by themselves when they are over.
        macro_rules! reply {
            ($result:expr) => {{
                let result = $result;
                self.peers.reply(ticket, Ok(result));
            }};
        }
        match request {
            Request::Set(params) => self.set(ticket, &params.values)?,
            Request::Toggle(params) => self.toggle(ticket, &params.names)?,
            Request::Bsr(params) => self.bsr(ticket, params)?,
            Request::Pulse(params) => self.pulse(ticket, params)?,
            Request::Hold(params) => self.hold(ticket, &params.values)?,
            Request::Attach(params) => self.attach(ticket, params.job)?,
            Request::Get(params) => self.get(ticket, &params.names)?,
            Request::Test(params) => self.test(ticket, &params.values)?,
            Request::Wait(params) => self.wait(ticket, params)?,
            Request::Watch(params) => self.watch(ticket, &params.names)?,
            Request::Send(params) => self.send(ticket, params)?,
            Request::Recv(params) => self.recv(ticket, params)?,
            Request::Release(_) => reply!(self.release(ticket.peer)?),
            Request::Safe(_) => reply!(self.safe(Some(who))?),
            Request::Watchdog(params) => reply!(self.watchdog(params, who)?),
            Request::Count(params) => reply!(self.count(params)?),
            Request::Mode(params) => reply!(self.mode(params)?),
            Request::Reinit(params) => reply!(self.reinit(&params.cards, who)?),
            Request::Reload(_) => reply!(self.reload()?),
            Request::Check(_) => reply!(self.check()?),
            Request::Status(_) => reply!(self.status()),
            Request::Info(_) => reply!(self.info()),
            Request::SimDrive(params) => reply!(self.sim_drive(&params.values)?),
            Request::SimPins(params) => reply!(self.sim()?.pins(&params.names)?),
            Request::SimAdvance(params) => reply!(self.advance(params.duration.nanos())?),
            Request::SimReboot(_) => reply!(self.reboot()?),
        }
        Ok(())
    }

    /// Makes every write that is due, tells the clients, and stores the state.
    fn settle(&mut self) {
        self.make_due_writes();
        self.store();
    }

    fn make_due_writes(&mut self) {
        loop {
            self.sample_new_needs();
            let batch = match self.writes && !self.plant.is_idle() {
                true => self.plant.next(self.now()),
                false => None,
            };
            let busy = batch.is_some();
            if let Some(batch) = batch {
                self.execute(batch);
            }
            self.report();
            self.publish();
            if !busy && !self.set_up_for_start() && !self.plant.needs_changed {
                break;
            }
        }
    }

    /// Stores the state if it has changed, in a new file if the old one was damaged from outside.
    /// Outputs must still go off if that fails, so a failure is only logged.
    fn store(&mut self) {
        let dirty = std::mem::take(&mut self.plant.dirty);
        let Some(record) = self.record.as_mut().filter(|_| dirty) else {
            return;
        };
        if !record.store(&self.plant.state) {
            match Record::create(&self.dir, &self.plant.config, &self.plant.state) {
                Ok(new) => *record = new,
                Err(error) => log::error!("{error}"),
            }
        }
    }

    /// Whether a request only turns outputs off, or asks what must be known before that.
    pub(crate) fn is_harmless(&self, request: &Request) -> bool {
        match request {
            Request::Safe(_) | Request::Info(_) => true,
            Request::Set(params) => {
                self.assignments(&params.values)
                    .is_ok_and(|(targets, values)| {
                        let drives = targets
                            .iter()
                            .zip(values)
                            .map(|(t, v)| self.config().encode(t, v));
                        Plant::only_off(&self.plant.claims(&drives.collect::<Vec<_>>()))
                    })
            }
            _ => false,
        }
    }

    /// Brings a direct command's new engine up to date with the cards and the file.
    pub(crate) fn begin_direct(&mut self, who: crate::plant::Who) {
        self.peers.add(who);
        self.resolve_intent();
        self.consider_file();
    }

    /// Why a changed file is not in force, once, if `failure` does not say so already.
    pub(crate) fn file_warning(&mut self, failure: Option<&Error>) -> Option<Error> {
        let untold = |objection: &Error| {
            failure != Some(objection) && !std::mem::replace(&mut self.objection_told, true)
        };
        self.objection.clone().filter(untold)
    }

    /// The shortest poll of any card, while a client watches or waits for a value.
    pub(crate) fn watch_period(&self) -> Option<std::time::Duration> {
        let watched = !self.watches.is_empty() || !self.reads.is_empty();
        let polls = self.config().cards.iter().map(|card| card.poll);
        polls
            .min()
            .filter(|_| watched)
            .map(std::time::Duration::from_nanos)
    }

    /// Like [`Self::interrupt_fd`], but `None` if no card has an interrupt.
    pub(crate) fn open_interrupt_fd(&self) -> Option<std::os::fd::BorrowedFd<'_>> {
        let epoll = self.cards.interrupts.as_ref()?;
        Some(std::os::fd::AsFd::as_fd(&epoll.0))
    }

    /// Whether a client has a pulse, a hold or a waiting start.
    pub(crate) fn has_orders(&self) -> bool {
        !self.orders.is_empty()
    }

    /// Whether any output is timed, or must be off and is not known to be.
    pub(crate) fn times_outputs(&self) -> bool {
        !self.plant.is_idle()
    }

    /// Ends the timed outputs of processes that have died. It fails while one is not seen to be off.
    pub(crate) fn end_orphans(&mut self) -> Result<()> {
        self.failures.clear();
        self.begin_write()?;
        self.settle();
        self.first_failure().map(drop)
    }

    /// Writes the record again if it has been removed, replaced or cut short under the daemon.
    pub(crate) fn restore_files(&mut self) -> Result<()> {
        self.mend_record()
    }

    /// Whether a client has a request that is not answered yet.
    pub(crate) fn owes_reply(&self, peer: PeerId) -> bool {
        let orders = self.orders.iter().filter_map(|order| order.ticket.as_ref());
        let reads = self.reads.iter().map(|read| &read.ticket);
        let transfers = self.transfers.iter().map(|transfer| &transfer.ticket);
        orders.chain(reads).chain(transfers).any(|t| t.peer == peer)
    }

    /// Forgets a client. Its holds and waiting starts end; its pulses run their time.
    pub(crate) fn disconnect(&mut self, peer: PeerId) {
        self.failures.clear();
        self.abandon(peer);
        self.drop_transfers(peer);
        let before = self.reads.len() + self.watches.len();
        self.reads.retain(|read| read.ticket.peer != peer);
        self.watches.retain(|watch| watch.peer != peer);
        self.plant.needs_changed |= self.reads.len() + self.watches.len() != before;
        self.peers.remove(peer);
        self.settle();
    }
}
