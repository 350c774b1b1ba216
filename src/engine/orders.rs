//! Carries the plant's jobs out, and tells their clients and the log how they went.

use super::{Engine, PeerId, Ticket};
use crate::config::Field;
use crate::error::{Error, Result, error};
use crate::plant::{Batch, Cause, Happened, Kind};
use crate::protocol::reply::{Done, Readings};
use crate::protocol::{Notice, Values};

/// A client's interest in one of the plant's jobs.
pub(super) struct Order {
    pub job: u64,
    pub peer: PeerId,
    /// `None` once it is answered, which a hold is when it starts.
    pub ticket: Option<Ticket>,
    pub style: Style,
    pub values: Values,
    /// What went wrong with another part of the request. The client hears once this part is done.
    pub trouble: Option<Error>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Style {
    Set,
    /// With its pin.
    Bsr(Field),
    Pulse {
        width: u64,
        detach: bool,
    },
    Hold,
}

impl Style {
    pub(super) fn kind(self) -> Kind {
        match self {
            Self::Set | Self::Bsr(_) => Kind::Set,
            Self::Pulse { width, .. } => Kind::Pulse { width },
            Self::Hold => Kind::Hold,
        }
    }
}

impl Engine {
    /// Makes a batch's writes. The record has them as intent before the first reaches the bus.
    pub(super) fn execute(&mut self, batch: Batch) {
        self.store();
        let mut orders = self.orders.iter();
        let bsr = orders.find_map(|order| match order.style {
            Style::Bsr(pin) if Some(order.job) == batch.job() => Some(pin),
            _ => None,
        });
        let (mut failure, mut now) = (None, 0);
        for &drive in &batch.drives {
            let port = drive.field.port();
            let written = self.cards.write(&self.plant, drive, bsr);
            now = self.now();
            match written {
                Ok(()) => self.plant.wrote(&batch, drive, now),
                Err(_) => self.plant.write_failed(drive, now),
            }
            self.changed.push(port);
            self.note_access(port, written.as_ref().err());
            let outcome = written.and_then(|()| self.verify(port, now));
            self.plant.confirm(now);
            if let Err(error) = outcome {
                self.failures.push((port, error.clone()));
                failure = Some((drive, error));
                break;
            }
        }
        self.plant.finish(batch, failure, now);
    }

    pub(super) fn first_failure(&self) -> Result<Done> {
        let first = self.failures.first();
        first.map_or(Ok(Done {}), |(_, error)| Err(error.clone()))
    }

    /// Logs what the plant has done, and answers the requests that it has ended.
    pub(super) fn report(&mut self) {
        let mut happened = std::mem::take(&mut self.plant.happened);
        for event in happened.drain(..) {
            match event {
                Happened::Switched { unit, byte, cause } => self.log_switch(unit, byte, cause),
                Happened::Started { job } => self.started(job),
                Happened::Dropped { job, unit, cause } => {
                    if let Some(order) = self.orders.iter().find(|order| order.job == job) {
                        let name = self.plant.config.unit_target(unit).label;
                        let message = format!("{name} was turned off early ({cause})");
                        let names = vec![name.to_string()];
                        self.peers
                            .notify(order.peer, &Notice::Ended { names, message });
                    }
                }
                Happened::Finished {
                    job,
                    claims,
                    outcome,
                } => {
                    let ours = |port| claims.iter().any(|claim| claim.field.port() == port);
                    let failure = self.failures.iter().find(|failure| ours(failure.0));
                    let failure = failure.map(|(_, error)| Err(error.clone()));
                    self.finished(job, failure.unwrap_or(outcome));
                }
                Happened::Fault { fault, active } => {
                    let card = self.config().card_of(fault.wrong.port());
                    self.announce_fault(card, active.then(|| self.plant.fault_error(fault)));
                }
            }
        }
        self.plant.happened = happened;
    }

    fn log_switch(&mut self, unit: Field, byte: u8, cause: Cause) {
        let level = match cause {
            Cause::Watchdog(_) | Cause::Orphan if self.is_daemon() => log::Level::Warn,
            _ => log::Level::Info,
        };
        if level > log::max_level() {
            return;
        }
        let target = self.config().unit_target(unit);
        let value = target.show(self.config().decode(&target, byte));
        self.last_cause.take_if(|(last, _)| *last != cause);
        let (_, text) = self
            .last_cause
            .get_or_insert_with(|| (cause.clone(), format!(" ({cause})")));
        log::log!(level, "{}={value}{text}", target.label);
    }

    fn started(&mut self, job: u64) {
        let Some(order) = self.orders.iter_mut().find(|order| order.job == job) else {
            return;
        };
        if matches!(order.style, Style::Hold | Style::Pulse { detach: true, .. })
            && let Some(ticket) = order.ticket.take()
        {
            let values = order.values.clone();
            self.peers.reply(&ticket, Ok(Readings { values }));
        }
    }

    fn finished(&mut self, job: u64, outcome: Result<()>) {
        let Some(index) = self.orders.iter().position(|order| order.job == job) else {
            return;
        };
        let Order {
            ticket,
            values,
            peer,
            style,
            trouble,
            ..
        } = self.orders.swap_remove(index);
        match (ticket, trouble.map_or(outcome, Err)) {
            (Some(ticket), outcome) => {
                self.peers
                    .reply(&ticket, outcome.map(|()| Readings { values }));
            }
            (None, Err(error)) if style == Style::Hold => {
                let names = values.0.into_iter().map(|(name, _)| name).collect();
                let message = error.to_string();
                self.peers.notify(peer, &Notice::Ended { names, message });
            }
            (None, _) => {}
        }
    }

    /// Answers requests whose jobs another process has started, or that went with a voided record.
    pub(super) fn review_orders(&mut self) {
        let running = |job: &u64| self.plant.job(*job).is_some_and(|job| job.running());
        let started: Vec<u64> = self
            .orders
            .iter()
            .map(|order| order.job)
            .filter(running)
            .collect();
        started.into_iter().for_each(|job| self.started(job));
        let jobs = self.orders.iter().map(|order| order.job);
        let lost: Vec<u64> = jobs.filter(|&job| self.plant.job(job).is_none()).collect();
        for job in lost {
            self.finished(job, Err(voided()));
        }
    }

    /// Ends a client's holds, pulses, waiting starts and transfers. A detached pulse is not its own.
    pub(crate) fn release(&mut self, peer: PeerId) -> Result<Done> {
        self.end_transfers(peer);
        for order in self.orders.iter().filter(|order| order.peer == peer) {
            if order.ticket.is_some() || order.style == Style::Hold {
                self.plant.release(order.job);
            }
        }
        self.settle();
        self.first_failure()
    }

    pub(super) fn abandon(&mut self, peer: PeerId) {
        for order in self.orders.extract_if(.., |order| order.peer == peer) {
            let running = self.plant.job(order.job).is_some_and(|job| job.running());
            if !(running && matches!(order.style, Style::Pulse { .. })) {
                self.plant.release(order.job);
            }
        }
    }

    /// Takes on a job of a direct command that found this daemon started.
    pub(super) fn attach(&mut self, ticket: &Ticket, job: u64) -> Result<()> {
        let (kind, running) = self.plant.take_over(job).ok_or_else(voided)?;
        let style = match kind {
            Kind::Set => Style::Set,
            Kind::Pulse { width } => Style::Pulse {
                width,
                detach: false,
            },
            Kind::Hold => Style::Hold,
        };
        self.orders.push(Order {
            job,
            peer: ticket.peer,
            ticket: Some(ticket.clone()),
            style,
            values: Values::default(),
            trouble: None,
        });
        if running {
            self.started(job);
        }
        Ok(())
    }
}

fn voided() -> Error {
    error!(
        CutShort,
        "it was ended early, since the record was replaced"
    )
}
