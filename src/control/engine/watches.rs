//! Subscriptions: which pins they need sampled, and their events and notifications.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::controller::Controller;
use super::faults;
use super::peers::{PeerId, Peers};
use super::reads::Subscription;
use crate::config::{ById, Config, Field, PortId, Target};
use crate::rpc::protocol::reply::Stamp;
use crate::rpc::protocol::{Event, Notice};

/// The targets of a subscription. Clients that watch the same ones share this.
struct Selection {
    targets: Vec<Target>,
    /// For each port, the indexes in `targets` of the targets on that port.
    by_port: BTreeMap<PortId, Vec<usize>>,
}

impl Selection {
    /// Reuses the selection of one of the `watches` if it has the same targets.
    fn of(targets: Vec<Target>, watches: &BTreeMap<PeerId, Watch>) -> Arc<Self> {
        let mut known = watches.values().map(|watch| &watch.selection);
        if let Some(same) = known.find(|known| known.targets == targets) {
            return same.clone();
        }
        let mut by_port: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (place, target) in targets.iter().enumerate() {
            for port in target.pins.ports() {
                by_port.entry(port).or_default().push(place);
            }
        }
        Arc::new(Self { targets, by_port })
    }
}

/// One client's subscription to the changes of some targets.
struct Watch {
    selection: Arc<Selection>,
    /// For each target, the last value that the client was sent, or would have been if it had kept
    /// up.
    told: Vec<Option<u32>>,
    /// Whether the client asked for every line, and so also gets the lines of a new config.
    all: bool,
    seq: u64,
    /// How many events were dropped since the client's queue filled. Later events are dropped too,
    /// until the client has been told of the loss.
    lost: Option<u64>,
}

impl Watch {
    fn is_behind(&mut self, peer: PeerId, peers: &Peers) -> bool {
        if peers.is_congested(peer) {
            self.lost.get_or_insert(0);
        }
        self.lost.is_some()
    }

    fn send(&mut self, place: usize, stamp: &Stamp, peer: PeerId, peers: &mut Peers) {
        let Some(value) = self.told[place] else {
            return;
        };
        self.seq += 1;
        let (name, value) = self.selection.targets[place].entry(value);
        let event = Event {
            seq: self.seq,
            name,
            value,
            time: stamp.time.clone(),
            monotonic_ns: stamp.monotonic_ns,
        };
        peers.notify(peer, &Notice::Event(event));
    }
}

/// The subscriptions, at most one for each client, and the clients that listen for notifications.
#[derive(Default)]
pub(super) struct Watches {
    by_peer: BTreeMap<PeerId, Watch>,
    /// The clients that have asked for notifications with `hello`, and whether each has lost some.
    listeners: BTreeMap<PeerId, bool>,
    demand: Demand,
}

impl Watches {
    pub(super) fn is_empty(&self) -> bool {
        self.by_peer.is_empty()
    }

    pub(super) fn demand(&self) -> &Demand {
        &self.demand
    }

    pub(super) fn subscribe(
        &mut self,
        new: Subscription,
        controller: &Controller,
        peers: &mut Peers,
    ) {
        self.unsubscribe(new.peer);
        self.demand.add(&new.query.targets);
        let watch = Watch {
            selection: Selection::of(new.query.targets, &self.by_peer),
            told: new.first,
            all: new.query.all,
            seq: 0,
            lost: None,
        };
        self.by_peer.insert(new.peer, watch);
        tell_faults(new.peer, controller, peers);
    }

    /// Starts or ends a client's notifications of faults, trips and reloads. They need no scan.
    pub(super) fn set_listening(&mut self, peer: PeerId, listening: bool) {
        match listening {
            true => _ = self.listeners.entry(peer).or_default(),
            false => _ = self.listeners.remove(&peer),
        }
    }

    pub(super) fn disconnect(&mut self, peer: PeerId) {
        self.listeners.remove(&peer);
        self.unsubscribe(peer);
    }

    fn unsubscribe(&mut self, peer: PeerId) {
        if let Some(watch) = self.by_peer.remove(&peer) {
            self.demand.remove(&watch.selection.targets);
        }
    }

    /// Tells the watchers what is new on the ports that have `changed`.
    pub(super) fn publish(
        &mut self,
        changed: &BTreeSet<PortId>,
        controller: &Controller,
        peers: &mut Peers,
    ) {
        if changed.is_empty() || self.is_empty() {
            return;
        }
        let (now, mut stamp, mut places) = (controller.now(), None, Vec::new());
        // Each line's value is worked out once, however many clients watch it.
        let mut values = controller.config().lines.map(|_| None);
        for (&peer, watch) in &mut self.by_peer {
            let selection = watch.selection.clone();
            places.clear();
            for on_port in changed
                .iter()
                .filter_map(|port| selection.by_port.get(port))
            {
                places.extend_from_slice(on_port);
            }
            places.sort_unstable();
            for &place in &places {
                let target = &selection.targets[place];
                let read = || controller.plant.watched(target, now).value();
                let value = match target.line {
                    Some(line) => *values[line].get_or_insert_with(read),
                    None => read(),
                };
                if value.is_none() || std::mem::replace(&mut watch.told[place], value) == value {
                    continue;
                }
                if watch.is_behind(peer, peers) {
                    watch.seq += 1;
                    watch.lost = watch.lost.map(|lost| lost + 1);
                } else if let Some(edge) = controller.plant.stable_since(target) {
                    watch.send(place, &controller.stamp(edge), peer, peers);
                } else {
                    let stamp = stamp.get_or_insert_with(|| controller.stamp(controller.now()));
                    watch.send(place, stamp, peer, peers);
                }
            }
        }
    }

    /// If a client lost events, tells it how many, and then the present values.
    pub(super) fn catch_up(&mut self, peer: PeerId, controller: &Controller, peers: &mut Peers) {
        let lost_notices = self.listeners.get_mut(&peer).is_some_and(std::mem::take);
        if let Some(watch) = self.by_peer.get_mut(&peer)
            && let Some(count) = watch.lost.take()
        {
            peers.notify(peer, &Notice::Lost { count });
            let stamp = controller.stamp(controller.now());
            (0..watch.selection.targets.len())
                .for_each(|place| watch.send(place, &stamp, peer, peers));
            tell_faults(peer, controller, peers);
        } else if lost_notices {
            peers.notify(peer, &Notice::Lost { count: 0 });
            tell_faults(peer, controller, peers);
        }
    }

    /// Sends a notification to the watchers and the listeners.
    pub(super) fn broadcast(&mut self, notice: &Notice, peers: &mut Peers) {
        for (&peer, watch) in &mut self.by_peer {
            if !watch.is_behind(peer, peers) && !self.listeners.contains_key(&peer) {
                peers.notify(peer, notice);
            }
        }
        self.tell_listeners(notice, peers);
    }

    pub(super) fn tell_listeners(&mut self, notice: &Notice, peers: &mut Peers) {
        for (&peer, has_lost_some) in &mut self.listeners {
            *has_lost_some |= peers.is_congested(peer);
            if !*has_lost_some {
                peers.notify(peer, notice);
            }
        }
    }

    /// Looks up the watched names in a new config, and drops those that it lacks.
    pub(super) fn reconfigure(&mut self, config: &Config, peers: &mut Peers) {
        self.demand = Demand::default();
        for (peer, mut watch) in std::mem::take(&mut self.by_peer) {
            let labels = watch
                .selection
                .targets
                .iter()
                .map(|target| target.label.clone());
            let targets: Vec<Target> = match watch.all {
                true => config.all_targets(),
                false => labels
                    .clone()
                    .filter_map(|l| config.try_target(&l))
                    .collect(),
            };
            let told: HashMap<_, _> = labels.zip(watch.told.iter().copied()).collect();
            watch.told = targets.iter().map(|t| *told.get(&t.label)?).collect();
            self.demand.add(&targets);
            watch.selection = Selection::of(targets, &self.by_peer);
            self.by_peer.insert(peer, watch);
        }
        self.broadcast(&Notice::Reloaded {}, peers);
    }
}

fn tell_faults(peer: PeerId, controller: &Controller, peers: &mut Peers) {
    for (id, card) in controller.config().cards.entries() {
        for fault in faults::of_card(controller, id) {
            let notice = Notice::Fault {
                card: card.name.clone(),
                active: true,
                message: fault.to_string(),
            };
            peers.notify(peer, &notice);
        }
    }
}

/// How many targets need each pin sampled. A port is listed only while one of its pins is needed.
#[derive(Default)]
pub(super) struct Demand(BTreeMap<PortId, [u32; 8]>);

fn pins(targets: &[Target]) -> impl Iterator<Item = Field> {
    let fields = targets.iter().flat_map(|target| target.pins.fields());
    fields.flat_map(Field::each_pin)
}

/// The ports of some targets, each once and in the order in which they are named.
pub(super) fn ports_of(targets: &[Target]) -> Vec<PortId> {
    let mut merged = Vec::new();
    for field in targets.iter().flat_map(|target| target.pins.fields()) {
        field.at(0).merge_into(&mut merged);
    }
    merged.into_iter().map(|drive| drive.field.port).collect()
}

impl Demand {
    pub(super) fn add(&mut self, targets: &[Target]) {
        for pin in pins(targets) {
            self.0.entry(pin.port).or_default()[usize::from(pin.shift())] += 1;
        }
    }

    /// Undoes [`Self::add`] for the same targets.
    pub(super) fn remove(&mut self, targets: &[Target]) {
        for pin in pins(targets) {
            let counts = self.0.entry(pin.port).or_default();
            counts[usize::from(pin.shift())] -= 1;
            if *counts == [0; 8] {
                self.0.remove(&pin.port);
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Sets the bit of every wanted pin.
    pub(super) fn mark(&self, masks: &mut ById<PortId, u8>) {
        for (&port, counts) in &self.0 {
            let bits = counts.iter().rev().map(|&count| u8::from(count > 0));
            masks[port] |= bits.fold(0, |mask, bit| mask << 1 | bit);
        }
    }
}
