//! A link to the daemon, and the address map that is valid for it.
//!
//! A map is kept until the daemon announces a reload. That notification may come late, so each
//! write names its map's revision, and the daemon refuses it under any other.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::frame::Query;
use super::map::Map;
use crate::bridge::link::Link;
use crate::bridge::turn_offs::{Outcome, TurnOffs};
use crate::error::{ErrorKind, Result, error};
use crate::rpc::protocol::reply::{Info, Status};
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Access, READ_SOCKET, method};

/// How often a request is tried if reloads keep overtaking it.
pub(super) const TRIES: usize = 3;

/// How many different writes may wait for the first map.
const MAX_UNMAPPED: usize = 4096;

#[derive(Default)]
struct Known {
    /// The newest map. A full daemon takes turn-offs, but gives no `status` to find their lines by.
    map: Option<Arc<Map>>,
    /// Writes with zeros that came before any map, while the daemon was not responding.
    unmapped: Vec<Query>,
}

/// What all links share.
pub(super) struct Daemon {
    socket: PathBuf,
    known: Mutex<Known>,
    pub turn_offs: Arc<TurnOffs>,
}

impl Daemon {
    pub(super) fn new(socket: PathBuf, access: Access) -> Result<Self> {
        Ok(Self {
            turn_offs: TurnOffs::start(&socket, access, "modbus")?,
            socket,
            known: Mutex::default(),
        })
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The newest map that any link has had.
    pub(super) fn last_map(&self) -> Option<Arc<Map>> {
        self.known().map.clone()
    }

    fn store_map(&self, status: &Status) -> Arc<Map> {
        let (map, mut known) = (Arc::new(Map::new(status)), self.known());
        // Under the lock, so that no turn-on can use the map before these are queued.
        for write in std::mem::take(&mut known.unmapped) {
            self.queue_zeros(&map, &write);
        }
        Arc::clone(known.map.insert(map))
    }

    /// Asks on the read-only socket, which has a limit on clients of its own.
    fn fetch_map_read_only(&self) -> Result<()> {
        let socket = self.socket.with_file_name(READ_SOCKET);
        let mut link = Link::new(&socket, Access::Read, "modbus");
        link.open()?;
        self.store_map(&link.call(method::Status(StatusParams::WITHOUT_READING))?);
        Ok(())
    }

    /// Queues the turn-offs of a write, and nothing else of it. One with a bad address has none.
    fn queue_zeros(&self, map: &Map, write: &Query) -> Vec<Outcome> {
        let values = map.assignments(write).unwrap_or_default().0.into_iter();
        let zeros = values.filter(|(_, value)| value.is_off());
        zeros.map(|(line, _)| self.turn_offs.add(line)).collect()
    }

    /// Queues the turn-offs of a write by the newest map, or keeps the write until there is one.
    fn queue_or_keep(&self, write: &Query) -> Vec<Outcome> {
        let mut known = self.known();
        if let Some(map) = known.map.clone() {
            drop(known);
            return self.queue_zeros(&map, write);
        }
        // Writes that differ only in what is not zero are the same here.
        let zero_or_one = |values: &Vec<u16>| values.iter().map(|&value| value.min(1)).collect();
        let write = Query {
            values: write.values.as_ref().map(zero_or_one),
            ..*write
        };
        if !known.unmapped.contains(&write) {
            if known.unmapped.len() < MAX_UNMAPPED {
                known.unmapped.push(write);
            } else {
                drop(known);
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

/// It connects when it is first used, and again after a loss.
pub(super) struct MappedLink<'a> {
    pub daemon: &'a Daemon,
    pub link: Link,
    /// A map, and the [`Link::generation`] for which it is valid.
    map: Option<(Arc<Map>, u64)>,
}

impl<'a> MappedLink<'a> {
    /// `client` is what the daemon's log calls it.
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

    /// Connects, and takes the shared map if that is the one for the active config.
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
            // The daemon has ended. One that starts later must not get an outdated command.
            Err(error) => {
                let unmapped = std::mem::take(&mut self.daemon.known().unmapped);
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
                let map = self.daemon.store_map(&status);
                self.map = Some((Arc::clone(&map), self.link.generation()));
                Ok(map)
            }
            Err(full) if full.kind() == ErrorKind::Limit => {
                let full = self.link.close(full);
                // If this fails there is no current map, and the first error stands.
                let _ = self.daemon.fetch_map_read_only();
                self.open()?;
                self.current_map().ok_or(full)
            }
            Err(error) => Err(error),
        }
    }

    /// A map with current readings, all of one moment, for at least the addresses of a query.
    pub(super) fn look_at(&mut self, query: &Query) -> Result<Arc<Map>> {
        for _ in 0..TRIES {
            let map = self.map()?;
            match self.link.call(method::Status(map.look(query))) {
                Ok(status) if status.info.revision == map.revision => {
                    return Ok(Arc::new(Map::new(&status)));
                }
                Err(error) if !self.is_outdated() => return Err(error),
                _ => self.map = None,
            }
        }
        Err(error!(Timeout, "the configuration keeps changing"; "send it again"))
    }

    /// Queues the turn-offs of a write that does not go to the daemon whole.
    pub(super) fn queue_turn_offs(&mut self, write: &Query) -> Vec<Outcome> {
        if !self.link.timed_out() {
            match self.map() {
                Ok(map) => return self.daemon.queue_zeros(&map, write),
                Err(_) if self.link.timed_out() || self.daemon.last_map().is_some() => {}
                // The master's exception and the log say that there is no daemon.
                Err(_) => return Vec::new(),
            }
        }
        self.daemon.queue_or_keep(write)
    }
}
