//! `get`, `test` and `wait`, and the first values of `watch`.

use std::collections::BTreeSet;
use std::time::Duration;

use super::controller::Controller;
use super::peers::{PeerId, Peers, ReplyTo};
use super::waits::Wait;
use super::watches::{Demand, ports_of};
use crate::config::{Config, Encoding, Field, PortId, Target};
use crate::control::plant::Reading;
use crate::error::{Error, Result, bail, error};
use crate::rpc::protocol::Values;
use crate::rpc::protocol::internal::Reattach;
use crate::rpc::protocol::reply::{Readings, Timed, Verdict};
use crate::time::Timestamp;

/// The most reads that one client may have waiting.
const MAX_READS: usize = 64;
/// The most names in all the reads that wait on one socket.
const MAX_NAMES: usize = 1 << 16;

/// How long `watch` waits for debounced lines to settle, before it starts from their levels.
const WATCH_TIMEOUT: Duration = Duration::from_millis(100);

/// The kind of a read request. `Test` has the expected values.
pub(super) enum Goal {
    Get,
    Test(Vec<u32>),
    Wait(Wait),
    Watch,
}

/// What a client asks for.
pub(super) struct Query {
    pub goal: Goal,
    pub targets: Vec<Target>,
    /// Whether the request gave no names, and so means every line of whichever config is active.
    pub all: bool,
}

impl Query {
    pub(super) fn of_names(config: &Config, goal: Goal, names: &[String]) -> Result<Self> {
        Ok(Self {
            goal,
            targets: config.targets(names)?,
            all: names.is_empty(),
        })
    }

    pub(super) fn of_values(
        config: &Config,
        values: &Values,
        goal: impl FnOnce(Vec<u32>) -> Goal,
    ) -> Result<Self> {
        let (targets, wanted) = config.assignments(values)?;
        Ok(Self {
            goal: goal(wanted),
            targets,
            all: false,
        })
    }

    /// The targets' names with these values.
    pub(super) fn show(&self, values: &[u32]) -> Values {
        let pairs = self.targets.iter().zip(values);
        pairs.map(|(target, &value)| target.entry(value)).collect()
    }
}

/// A query that waits for a debounce time or a value.
pub(super) struct Read {
    pub reply_to: ReplyTo,
    pub query: Query,
    pub deadline: Option<Timestamp>,
    ports: Vec<PortId>,
    /// Whether [`Reads::answer`] has yet to examine this read.
    new: bool,
}

/// A `watch` that has been given its first values, and now wants their changes.
pub(super) struct Subscription {
    pub peer: PeerId,
    pub query: Query,
    /// `None` for a target that cannot be read.
    pub first: Vec<Option<u32>>,
}

/// The reads that are waiting, and the pins that must be sampled for them.
#[derive(Default)]
pub(super) struct Reads {
    waiting: Vec<Read>,
    demand: Demand,
}

impl Reads {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Read> {
        self.waiting.iter()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn demand(&self) -> &Demand {
        &self.demand
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.iter().filter_map(|read| read.deadline).min()
    }

    pub(super) fn owes_reply(&self, peer: PeerId) -> bool {
        self.iter().any(|read| read.reply_to.peer == peer)
    }

    /// Reads the query's ports. A `get` with nothing to wait for is answered now, and the rest by
    /// [`Self::answer`].
    pub(super) fn begin(
        &mut self,
        reply_to: &ReplyTo,
        mut query: Query,
        controller: &mut Controller,
        peers: &mut Peers,
    ) -> Result<()> {
        let filtered = |target| controller.plant.is_filtered(target);
        let at_once = matches!(query.goal, Goal::Get) && !query.targets.iter().any(filtered);
        if !at_once {
            self.check_room(reply_to.peer, query.targets.len(), peers)?;
            let pins = query.targets.iter().flat_map(|t| t.pins.fields());
            controller.plant.sample_also(&pins.collect::<Vec<_>>());
        }
        read_ports(controller, &query.targets)?;
        let now = controller.now();
        if at_once {
            return try_answer(reply_to, &mut query, false, controller, peers).map(drop);
        }
        let deadline = match &query.goal {
            Goal::Get | Goal::Test(_) => None,
            Goal::Watch => Some(now + WATCH_TIMEOUT),
            Goal::Wait(wait) => wait.deadline(&controller.plant, &query.targets, now),
        };
        self.add(reply_to.clone(), query, deadline);
        Ok(())
    }

    fn add(&mut self, reply_to: ReplyTo, query: Query, deadline: Option<Timestamp>) {
        self.demand.add(&query.targets);
        self.waiting.push(Read {
            reply_to,
            ports: ports_of(&query.targets),
            query,
            deadline,
            new: true,
        });
    }

    fn check_room(&self, peer: PeerId, more_names: usize, peers: &Peers) -> Result<()> {
        let own = self
            .iter()
            .filter(|read| read.reply_to.peer == peer)
            .count();
        let same_socket = |read: &&Read| peers.access(read.reply_to.peer) == peers.access(peer);
        let names: usize = self
            .iter()
            .filter(same_socket)
            .map(|read| read.query.targets.len())
            .sum();
        if own >= MAX_READS || names + more_names > MAX_NAMES {
            bail!(
                Limit,
                "too many reads are waiting ({MAX_READS} a client, {MAX_NAMES} names in all)";
                "wait for some to end, or use `watch`"
            );
        }
        Ok(())
    }

    /// Answers the reads that can be answered, given the ports that have `changed`. Returns the
    /// watches that have received their first values.
    pub(super) fn answer(
        &mut self,
        changed: &BTreeSet<PortId>,
        controller: &Controller,
        peers: &mut Peers,
    ) -> Vec<Subscription> {
        if self.waiting.is_empty() {
            return Vec::new();
        }
        let (now, mut first_values) = (controller.now(), Vec::new());
        let over = self.waiting.extract_if(.., |read| {
            let late = read.deadline.is_some_and(|deadline| deadline <= now);
            let touched = !changed.is_empty() && read.ports.iter().any(|p| changed.contains(p));
            if !(std::mem::take(&mut read.new) || late || touched) {
                return false;
            } else if let Goal::Watch = read.query.goal {
                let first = try_watch(read, late, controller, peers);
                return first.map(|first| first_values.push(first)).is_some();
            }
            let answered = try_answer(&read.reply_to, &mut read.query, late, controller, peers);
            answered.map_err(|e| peers.fail(&read.reply_to, e)) != Ok(false)
        });
        let over: Vec<Read> = over.collect();
        over.iter()
            .for_each(|r| self.demand.remove(&r.query.targets));
        let watches = over
            .into_iter()
            .filter(|r| matches!(r.query.goal, Goal::Watch));
        let subscriptions = watches.zip(first_values).map(|(read, first)| Subscription {
            peer: read.reply_to.peer,
            query: read.query,
            first,
        });
        subscriptions.collect()
    }

    /// The waits that have made progress, which the next daemon needs besides their original
    /// requests.
    pub(super) fn hand_over(&self, now: Timestamp) -> impl Iterator<Item = (ReplyTo, Reattach)> {
        self.iter().filter_map(move |read| {
            let Goal::Wait(wait) = &read.query.goal else {
                return None;
            };
            let time_left = read.deadline.map(|deadline| deadline - now);
            let (request, armed) = wait.progress(&read.query.targets, time_left)?;
            Some((read.reply_to.clone(), Reattach::Wait { request, armed }))
        })
    }

    pub(super) fn disconnect(&mut self, peer: PeerId) {
        for read in self
            .waiting
            .extract_if(.., |read| read.reply_to.peer == peer)
        {
            self.demand.remove(&read.query.targets);
        }
    }

    /// Looks up the names of the waiting reads in a new config.
    pub(super) fn reconfigure(&mut self, config: &Config, peers: &mut Peers) {
        for mut read in std::mem::take(self).waiting {
            let named = read.query.targets.iter().map(|t| config.target(&t.label));
            let targets = match read.query.all {
                true => Ok(config.all_targets()),
                false => named.collect(),
            };
            match targets {
                Ok(targets) => {
                    read.query.targets = targets;
                    if let Goal::Wait(wait) = &mut read.query.goal {
                        wait.start_again();
                    }
                    self.add(read.reply_to, read.query, read.deadline);
                }
                Err(error) => peers.fail(&read.reply_to, error),
            }
        }
    }
}

/// Reads each port of the targets once, except for outputs that do not read back.
fn read_ports(controller: &mut Controller, targets: &[Target]) -> Result<()> {
    let chips = &controller.state().chips;
    let readable = |f: Field| f.mask & (!chips.driven(f.port) | chips.pins_to_verify(f.port)) != 0;
    let targets = targets.iter().filter(|t| t.pins.fields().any(readable));
    let reads = controller.sense_for_client(&ports_of(&targets.cloned().collect::<Vec<_>>()));
    reads.into_iter().try_for_each(|read| read.map(drop))
}

/// A reading as a value, or the reason why there is none.
fn known(controller: &Controller, target: &Target, reading: Reading) -> Result<u32> {
    let (config, state) = (controller.config(), controller.state());
    if let Some(fault) = state.faults.contradiction(&state.chips, &target.pins) {
        return Err(fault.error(config));
    }
    match reading {
        Reading::Known(value) => Ok(value),
        Reading::Unreadable => Err(why_unreadable(controller, target).about(&target.label)),
        Reading::Settling | Reading::Unstable => bail!(
            Timeout,
            "{} does not stay at one level for its debounce time", target.label;
            "check its wiring, or read its pin {}", config.pin_target(target.pins.first()).label
        ),
    }
}

fn why_unreadable(controller: &Controller, target: &Target) -> Error {
    let (config, port) = (controller.config(), target.pins.first().port);
    let bus = controller.cards.last_error(config.card_of(port)).cloned();
    let floating = controller.state().faults.floating(config, port);
    let error = bus.or_else(|| Some(floating?.error(config)));
    error.unwrap_or_else(|| match target.encoding {
        Encoding::Bcd => target.bad_digit(),
        Encoding::Binary => error!(Hardware, "it cannot be read"; "see `dio8255 status`"),
    })
}

/// Replies if it can, and returns whether it did. `late` is whether the query has timed out.
fn try_answer(
    reply_to: &ReplyTo,
    query: &mut Query,
    late: bool,
    controller: &Controller,
    peers: &mut Peers,
) -> Result<bool> {
    let (now, mut values) = (controller.now(), Vec::with_capacity(query.targets.len()));
    for target in &query.targets {
        values.push(match controller.plant.reading(target, now) {
            Reading::Settling => None,
            Reading::Unstable if matches!(query.goal, Goal::Wait(..)) => None,
            reading => Some(known(controller, target, reading)?),
        });
    }
    if let Goal::Wait(wait) = &mut query.goal {
        let (plant, targets) = (&controller.plant, &query.targets);
        wait.observe(plant, targets, &values, now);
        return match wait.result(targets) {
            Some((values, edge)) if late || !wait.awaits_first_value(plant, targets, now) => {
                let stamp = Some(controller.stamp(edge));
                peers.reply(reply_to, Ok(Timed { values, stamp }));
                Ok(true)
            }
            _ if late => Err(wait.timeout_error(targets)),
            _ => Ok(false),
        };
    }
    let Some(found) = values.into_iter().collect::<Option<Vec<u32>>>() else {
        return Ok(false);
    };
    let values = query.show(&found);
    match &query.goal {
        Goal::Test(wanted) => {
            let holds = found == *wanted;
            peers.reply(reply_to, Ok(Verdict { holds, values }));
        }
        _ => peers.reply(reply_to, Ok(Readings { values })),
    }
    Ok(true)
}

/// Replies with the first values, if it can. An unreadable line is left out until it can be read.
fn try_watch(
    read: &Read,
    late: bool,
    controller: &Controller,
    peers: &mut Peers,
) -> Option<Vec<Option<u32>>> {
    let (plant, now, targets) = (&controller.plant, controller.now(), &read.query.targets);
    let mut first = Vec::with_capacity(targets.len());
    for target in targets {
        first.push(match plant.watched(target, now) {
            Reading::Settling if !late => return None,
            Reading::Settling | Reading::Unstable => plant.undebounced(target).value(),
            reading => reading.value(),
        });
    }
    let pairs = targets.iter().zip(&first);
    let values = pairs.filter_map(|(target, &value)| Some(target.entry(value?)));
    let values = values.collect();
    peers.reply(&read.reply_to, Ok(Readings { values }));
    Some(first)
}
