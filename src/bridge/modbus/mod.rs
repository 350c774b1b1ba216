//! A Modbus TCP server. Each master has a thread and a connection to the daemon of its own.

pub(crate) mod frame;
pub(crate) mod map;
mod master;
mod peer;

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Instant;

use super::{PATIENCE, Trouble};
use crate::error::{Error, Result, bail, error};
use crate::protocol::method;
use crate::protocol::request::{Names, Nothing};
pub(crate) use peer::Settings;
use peer::{Peer, TICK, await_input};

/// Well under the daemon's own limit, so that masters cannot lock local commands out.
const MAX_MASTERS: usize = 64;

/// Serves until the process ends.
pub(crate) fn serve(settings: Settings) -> Result<std::convert::Infallible> {
    super::check_access(&settings.socket)?;
    check_plant(&settings)?;
    keep_watching(settings.socket.clone())?;
    let (listener, address) = listen(settings.listen)?;
    let access = match settings.write {
        true => "read and write",
        false => "read-only",
    };
    log::info!("listening on {address}, {access}");
    if settings.write && !address.ip().is_loopback() {
        log::warn!("Modbus has no passwords: whoever reaches {address} can switch the outputs");
    }
    let settings = Arc::new(settings);
    let mut peers: Vec<Weak<Peer>> = Vec::new();
    let mut trouble = Trouble::default();
    let mut quiet = Instant::now();
    loop {
        let before = Instant::now();
        let started = listener.accept().and_then(|(stream, address)| {
            make_room(&mut peers);
            let peer = Arc::new(Peer {
                stream,
                address,
                used: Mutex::new((false, before)),
            });
            peers.push(Arc::downgrade(&peer));
            let settings = Arc::clone(&settings);
            thread::Builder::new().spawn(move || master::serve(&peer, &settings, quiet))
        });
        match started {
            Ok(_) => trouble.clear(),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                quiet = before;
                await_input(&listener);
            }
            Err(cause) => {
                trouble.report(Error::io("accept a connection", cause).to_string());
                thread::sleep(TICK);
            }
        }
    }
}

fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let bound = TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        Ok((listener, address))
    });
    bound.map_err(|cause| match cause.kind() {
        io::ErrorKind::PermissionDenied => error!(
            Permission,
            "cannot listen on {address}: a port below 1024 needs CAP_NET_BIND_SERVICE";
            "use the service, or --listen 127.0.0.1:1502"
        ),
        _ => error!(
            Io,
            "cannot listen on {address}: {cause}";
            "give --listen a free port on this machine"
        )
        .with_source(cause),
    })
}

/// Says at the start what would otherwise show only as exceptions.
fn check_plant(settings: &Settings) -> Result<()> {
    let status = super::connect(&settings.socket)
        .and_then(|mut daemon| daemon.call_within(method::Status(Nothing {}), Some(PATIENCE)));
    let status = match status {
        Ok(status) => status,
        Err(error) => {
            log::warn!("{error}; until then, requests get exception 0B");
            return Ok(());
        }
    };
    if status.lines.is_empty() {
        log::warn!("the configuration has no lines, so no address is in use");
    }
    if (status.lines.iter()).any(|line| map::pin_address(&status, line).is_none()) {
        log::warn!("only the lines of the first 20 cards have addresses");
    }
    match &settings.watchdog {
        Some(name) if !status.watchdogs.iter().any(|known| known.name == *name) => {
            bail!(Name, "no watchdog {name:?}"; "`dio8255 status` lists them")
        }
        _ => Ok(()),
    }
}

/// The daemon debounces only the inputs that someone watches, so the bridge always does.
fn keep_watching(socket: PathBuf) -> Result<()> {
    let subscribe = move || -> Result<_> {
        let mut daemon = super::connect(&socket)?;
        let every_line = method::Watch(Names { names: Vec::new() });
        daemon.call_within(every_line, Some(PATIENCE))?;
        Ok(daemon)
    };
    let mut subscription = subscribe();
    let watcher = thread::Builder::new().spawn(move || {
        loop {
            if let Ok(mut daemon) = subscription {
                while daemon.receive(None, None).is_ok() {}
            }
            thread::sleep(TICK);
            subscription = subscribe();
        }
    });
    watcher
        .map(drop)
        .map_err(|cause| Error::io("start a thread", cause))
}

/// At the limit, closes the connection that is least in use: a master that lost power
/// never closes its own.
fn make_room(peers: &mut Vec<Weak<Peer>>) {
    peers.retain(|peer| peer.strong_count() > 0);
    if peers.len() < MAX_MASTERS {
        return;
    }
    let open = peers.iter().filter_map(Weak::upgrade);
    if let Some(idlest) = open.min_by_key(|peer| *peer.used()) {
        log::warn!(
            "{}: closed as the idlest of {MAX_MASTERS} connections",
            idlest.address
        );
        // It fails only if the connection has ended by itself.
        let _ = idlest.stream.shutdown(Shutdown::Both);
        peers.retain(|peer| peer.as_ptr() != Arc::as_ptr(&idlest));
    }
}
