//! The coils that clear trips.
//!
//! Many masters write their whole output image in every cycle. With a clear coil left at 1, that
//! would clear every trip and turn the line on again. So a coil clears its trip only when it
//! changes from 0 to 1. Its value is stored per host, because a master that was disconnected comes
//! back on a new connection.
//!
//! A coil that a host has not written yet counts as 0, unless its trip is older than the bridge.
//! The host may have held that coil at 1 since before the bridge started, so it must write 0 first.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::frame::Query;
use super::map::{Entry, Map};
use super::mapped_link::MappedLink;
use crate::bridge::link::Link;
use crate::error::{Result, bail};
use crate::rpc::protocol::method;
use crate::rpc::protocol::request::{Clear, Watchdog, WatchdogAction};
use crate::time::{Timestamp, monotonic};

/// How many coils are stored for all hosts together.
const MAX_COILS: usize = 1 << 16;

/// The last value written to each coil, by host and address.
#[derive(Default)]
pub(super) struct Clears(Mutex<BTreeMap<(IpAddr, u16), bool>>);

impl Clears {
    fn coils(&self) -> MutexGuard<'_, BTreeMap<(IpAddr, u16), bool>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the values that a host last wrote to these coils.
    pub(super) fn read(&self, host: IpAddr, query: &Query) -> Vec<u16> {
        let coils = self.coils();
        let value = |address| (coils.get(&(host, address)) == Some(&true)).into();
        query.addresses().map(value).collect()
    }

    /// Stores a write, and returns the previous value of each coil that it stored, or `None` for a
    /// host's first write to that coil. The values stay stored even if the write then fails,
    /// because a coil that was at 1 throughout an outage must not clear the trip that the outage
    /// caused. A write that does not fit `map` changes nothing.
    fn store(&self, host: IpAddr, query: &Query, map: Option<&Map>) -> BTreeMap<u16, Option<bool>> {
        let (mut coils, mut previous) = (self.coils(), BTreeMap::new());
        if let Some(map) = map {
            if map.written(query).is_err() {
                return previous;
            }
            if coils.len() >= MAX_COILS {
                // Forgetting a 0 can only prevent a clear. Writes that were stored before there was
                // a map may be at any address, so drop those that are not coils too.
                coils.retain(|&(_, address), &mut value| value && map.has_coil(address));
            }
        }
        for (address, &value) in query.addresses().zip(query.values.iter().flatten()) {
            if coils.len() < MAX_COILS || coils.contains_key(&(host, address)) {
                previous.insert(address, coils.insert((host, address), value != 0));
            }
        }
        previous
    }

    /// Handles a write to the clear coils. Succeeds if, afterwards, no coil that was written as 1
    /// has an active trip.
    pub(super) fn write(
        &self,
        mapped: &mut MappedLink<'_>,
        host: IpAddr,
        query: &Query,
        expires: Timestamp,
    ) -> Result<()> {
        let current = mapped.read_status(query);
        let newest = current.clone().ok().or_else(|| mapped.daemon.last_map());
        let previous = self.store(host, query, newest.as_deref());
        let map = current?;
        let mut outcome = Ok(());
        for (coil, &value) in map
            .written(query)?
            .iter()
            .zip(query.values.iter().flatten())
        {
            if value != 0 && is_tripped(coil) {
                let rose = match previous.get(&coil.address) {
                    Some(Some(was_raised)) => !was_raised,
                    Some(None) => !mapped.daemon.is_old_trip(coil.address),
                    None => false,
                };
                outcome = outcome.and(clear(&mut mapped.link, &map, coil, rose, expires));
            }
        }
        outcome
    }
}

fn is_tripped(entry: &Entry) -> bool {
    entry.reading == Some(1)
}

fn clear(link: &mut Link, map: &Map, coil: &Entry, rose: bool, expires: Timestamp) -> Result<()> {
    let (name, address) = (coil.name.clone(), coil.address);
    if !rose {
        bail!(
            Refused,
            "{name} is still tripped, because coil {address} did not change from 0 to 1";
            "write 0 to it, and then 1"
        );
    } else if expires < monotonic() {
        bail!(
            Timeout,
            "the request to clear {name} was held up too long";
            "write 0, and then 1 again"
        );
    } else if coil.is_watchdog() {
        let action = WatchdogAction::Clear;
        return link
            .call(method::Watchdog(Watchdog { action, name }))
            .map(drop);
    }
    let is_same_name_watchdog = |other: &Entry| other.is_watchdog() && other.name == name;
    if map
        .entries()
        .iter()
        .any(|e| is_same_name_watchdog(e) && is_tripped(e))
    {
        bail!(Refused, "that would clear the watchdog {name} too"; "clear the watchdog first");
    }
    link.call(method::Clear(Clear { name })).map(drop)
}
