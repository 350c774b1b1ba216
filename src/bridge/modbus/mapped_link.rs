//! A link to the daemon, and the address map that is valid for it.
//!
//! A map is kept until the daemon announces a reload. That notification may arrive late, so each
//! write carries its map's revision, and the daemon refuses the write if the revision has changed.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::frame::Query;
use super::map::Map;
use super::order::Order;
use super::settings::Settings;
use crate::bridge::link::Link;
use crate::bridge::turn_offs::{Outcome, TurnOffs};
use crate::error::{ErrorKind, Result, error};
use crate::rpc::protocol::reply::{Info, Status};
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Access, READ_SOCKET, method};

/// How many times a request is tried if reloads keep invalidating its map.
pub(super) const MAX_ATTEMPTS: usize = 3;

/// How many different writes may wait for the first map.
const MAX_UNMAPPED: usize = 4096;

#[derive(Default)]
struct MapCache {
    /// The newest map. A daemon with too many clients still accepts turn-offs but refuses `status`,
    /// so this map is needed to find their lines.
    map: Option<Arc<Map>>,
    /// Writes with zeros that came before any map, while the daemon was not responding.
    unmapped: Vec<Query>,
    /// The addresses of the trips that were active in the first map, until a master's request finds
    /// them cleared.
    old_trips: BTreeSet<u16>,
}

/// The state that all links to the daemon share: the order, the newest map and the queue of
/// turn-offs.
pub(super) struct Daemon {
    socket: PathBuf,
    write: bool,
    /// Set by `--order`, or else by the daemon's first `status` reply.
    order: OnceLock<Result<Order>>,
    cache: Mutex<MapCache>,
    pub turn_offs: Arc<TurnOffs>,
}

impl Daemon {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let order = settings.order.clone().map(Ok);
        Ok(Self {
            turn_offs: TurnOffs::start(&settings.socket, settings.access(), "modbus")?,
            socket: settings.socket.clone(),
            write: settings.write,
            order: order.map(OnceLock::from).unwrap_or_default(),
            cache: Mutex::default(),
        })
    }

    /// Fails once the daemon has shown a config for which the bridge needs `--order`.
    pub(super) fn check_order(&self) -> Result<()> {
        match self.order.get() {
            Some(Err(error)) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn order(&self, status: &Status) -> Result<&Order> {
        let by_default = || Order::by_default(status, self.write);
        let order = self.order.get_or_init(by_default);
        order.as_ref().map_err(Clone::clone)
    }

    fn cache(&self) -> MutexGuard<'_, MapCache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The newest map that any link has had.
    pub(super) fn last_map(&self) -> Option<Arc<Map>> {
        self.cache().map.clone()
    }

    /// Whether the trip at this address may have been active since before the bridge started.
    pub(super) fn is_old_trip(&self, address: u16) -> bool {
        self.cache().old_trips.contains(&address)
    }

    /// The map of a `status` reply that was asked for on behalf of a master.
    fn map_with_readings(&self, status: &Status) -> Result<Arc<Map>> {
        let map = Map::new(status, self.order(status)?);
        for address in map.trips(false) {
            self.cache().old_trips.remove(&address);
        }
        Ok(Arc::new(map))
    }

    fn store_map(&self, status: &Status) -> Result<Arc<Map>> {
        let order = self.order(status)?;
        let (map, mut cache) = (Arc::new(Map::new(status, order)), self.cache());
        // Queue the deferred turn-offs under the lock, so that no turn-on can use the map before
        // them.
        for write in std::mem::take(&mut cache.unmapped) {
            self.queue_zeros(&map, &write);
        }
        if cache.map.is_none() {
            cache.old_trips = map.trips(true).collect();
        }
        let previous = cache.map.replace(Arc::clone(&map));
        drop(cache);
        if previous.is_none_or(|previous| previous.revision != map.revision) {
            order.warn_of_omissions(status);
        }
        Ok(map)
    }

    /// Fetches the map through the read-only socket, which has its own limit on clients.
    fn fetch_map_read_only(&self) -> Result<()> {
        let socket = self.socket.with_file_name(READ_SOCKET);
        let mut link = Link::new(&socket, Access::Read, "modbus");
        link.open()?;
        self.store_map(&link.call(method::Status(StatusParams::WITHOUT_READING))?)?;
        Ok(())
    }

    /// Queues only the turn-offs of a write. A write with an invalid address queues nothing.
    fn queue_zeros(&self, map: &Map, write: &Query) -> Vec<Outcome> {
        let values = map.assignments(write).unwrap_or_default().0.into_iter();
        let zeros = values.filter(|(_, value)| value.is_off());
        zeros.map(|(line, _)| self.turn_offs.add(line)).collect()
    }

    /// Queues the turn-offs of a write using the newest map, or defers the write until there is a
    /// map.
    fn queue_or_defer(&self, write: &Query) -> Vec<Outcome> {
        let mut cache = self.cache();
        if let Some(map) = cache.map.clone() {
            drop(cache);
            return self.queue_zeros(&map, write);
        }
        // Only the zeros matter here, so writes that differ only in their other values count as
        // duplicates.
        let zero_or_one = |values: &Vec<u16>| values.iter().map(|&value| value.min(1)).collect();
        let write = Query {
            values: write.values.as_ref().map(zero_or_one),
            ..*write
        };
        if !cache.unmapped.contains(&write) {
            if cache.unmapped.len() < MAX_UNMAPPED {
                cache.unmapped.push(write);
            } else {
                drop(cache);
                log_dropped(
                    &write,
                    format_args!("{MAX_UNMAPPED} other writes are waiting"),
                );
            }
        }
        Vec::new()
    }
}

fn log_dropped(write: &Query, reason: impl std::fmt::Display) {
    let (table, address) = (write.table.name().replace('_', " "), write.start);
    log::error!("dropped the turn-offs of a write at {table} {address}: {reason}");
}

/// A link to the daemon together with its address map. It connects when it is first used, and again
/// after the connection is lost.
pub(super) struct MappedLink<'a> {
    pub daemon: &'a Daemon,
    pub link: Link,
    /// A map, and the [`Link::generation`] for which it is valid.
    map: Option<(Arc<Map>, u64)>,
}

impl<'a> MappedLink<'a> {
    /// `client` is the link's name in the daemon's log.
    pub(super) fn new(daemon: &'a Daemon, access: Access, client: String) -> Self {
        Self {
            daemon,
            link: Link::new(&daemon.socket, access, client),
            map: None,
        }
    }

    /// The map, unless the connection has ended or a reload was announced since it was made.
    pub(super) fn current_map(&self) -> Option<Arc<Map>> {
        let (map, generation) = self.map.as_ref()?;
        (*generation == self.link.generation()).then(|| Arc::clone(map))
    }

    /// Whether the daemon has announced a reload since [`Self::map`] last returned.
    pub(super) fn is_outdated(&self) -> bool {
        self.link.is_open() && self.current_map().is_none()
    }

    /// Connects, and reuses the shared map if it matches the active config.
    fn open(&mut self) -> Result<()> {
        let greeting = self.link.open().and_then(|hello| self.link.result(hello));
        match greeting.and_then(|reply| reply.parse::<Info>()) {
            Ok(info) => {
                let known = self.daemon.last_map();
                let valid = known.filter(|map| map.revision == info.revision);
                self.map = valid.map(|map| (map, self.link.generation()));
                Ok(())
            }
            Err(error) if self.link.timed_out() => Err(error),
            // The daemon has exited. A daemon that starts later must not get an outdated command.
            Err(error) => {
                let unmapped = std::mem::take(&mut self.daemon.cache().unmapped);
                unmapped.iter().for_each(|write| log_dropped(write, &error));
                Err(self.link.close(error))
            }
        }
    }

    /// The map of the active config, as far as is known. Its readings are not current.
    pub(super) fn map(&mut self) -> Result<Arc<Map>> {
        if !self.link.is_open() {
            self.open()?;
        }
        if let Some(map) = self.current_map() {
            return Ok(map);
        }
        match self
            .link
            .call(method::Status(StatusParams::WITHOUT_READING))
        {
            Ok(status) => {
                let map = self.daemon.store_map(&status)?;
                self.map = Some((Arc::clone(&map), self.link.generation()));
                Ok(map)
            }
            Err(full) if full.kind() == ErrorKind::Limit => {
                let full = self.link.close(full);
                // If this fails there is no current map, and the first error is returned.
                let _ = self.daemon.fetch_map_read_only();
                self.open()?;
                self.current_map().ok_or(full)
            }
            Err(error) => Err(error),
        }
    }

    /// Returns a map with fresh readings, all taken at the same moment, for at least the addresses
    /// of a query.
    pub(super) fn read_status(&mut self, query: &Query) -> Result<Arc<Map>> {
        for _ in 0..MAX_ATTEMPTS {
            let map = self.map()?;
            match self.link.call(method::Status(map.status_params(query))) {
                Ok(status) if status.info.revision == map.revision => {
                    return self.daemon.map_with_readings(&status);
                }
                Err(error) if !self.is_outdated() => return Err(error),
                _ => self.map = None,
            }
        }
        Err(error!(Timeout, "the active config keeps changing"; "send it again"))
    }

    /// Queues the turn-offs of a write that cannot be sent to the daemon in full.
    pub(super) fn queue_turn_offs(&mut self, write: &Query) -> Vec<Outcome> {
        if !self.link.timed_out() {
            match self.map() {
                Ok(map) => return self.daemon.queue_zeros(&map, write),
                Err(_) if self.link.timed_out() || self.daemon.last_map().is_some() => {}
                // There is no daemon. The exception response and the log already report that.
                Err(_) => return Vec::new(),
            }
        }
        self.daemon.queue_or_defer(write)
    }
}
