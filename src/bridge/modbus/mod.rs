//! A Modbus TCP server. Each master has its own thread and its own connection to the daemon.

mod allow;
mod clears;
pub(crate) mod frame;
pub(crate) mod map;
mod mapped_link;
mod master;
mod order;
mod peer;
mod settings;
mod watcher;
mod writes;

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use super::WarnOnce;
use super::link::Link;
use super::refusals::RefusalLog;
use crate::error::{Error, Result, bail, error};
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Access, method};
use crate::time::{Timestamp, monotonic};
pub(crate) use allow::Prefix;
use mapped_link::{Daemon, MappedLink};
use master::Server;
pub(crate) use order::Order;
use peer::{TICK, await_input};
pub(crate) use settings::Settings;
use watcher::Watcher;

/// Serves until the process ends.
pub(crate) fn serve(settings: Settings) -> Result<std::convert::Infallible> {
    Link::check_access(&settings.socket, settings.access())?;
    check_active_config(&settings)?;
    // The server is leaked because its threads use it until the process exits.
    let server: &Server = Box::leak(Box::new(Server {
        daemon: Daemon::new(&settings)?,
        settings,
        peers: Default::default(),
        clears: Default::default(),
        refusals: RefusalLog::new("further refusals and closed connections"),
    }));
    let watcher = Watcher::new(MappedLink::new(
        &server.daemon,
        Access::Read,
        "modbus".into(),
    ));
    server.daemon.check_order()?;
    let watching = thread::Builder::new().spawn(|| watcher.run());
    watching.map_err(|cause| Error::io("start a thread", cause))?;
    let (listener, address) = listen(server.settings.listen)?;
    announce(&server.settings, address);
    let (mut warning, mut last_idle) = (WarnOnce::default(), monotonic());
    loop {
        // The daemon may have been away when the bridge started.
        server.daemon.check_order()?;
        for (line, error) in server.daemon.turn_offs.take_failures() {
            let failure = format!("the turn-off of {line} failed: {error}");
            server.refusals.report(&failure);
        }
        server.refusals.log_count();
        let before = monotonic();
        let accepted = listener.accept();
        match accepted
            .and_then(|(stream, address)| start_master(server, stream, address, last_idle))
        {
            Ok(()) => warning.clear(),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                last_idle = before;
                await_input(&listener);
            }
            Err(cause) => {
                warning.report(Error::io("accept a connection", cause).to_string());
                thread::sleep(TICK);
            }
        }
    }
}

fn announce(settings: &Settings, address: SocketAddr) {
    let access = match settings.write {
        true => "read and write",
        false => "read-only",
    };
    log::info!("listening on {address}, {access}");
}

/// Starts the thread for a new connection, which was made after `last_idle`.
fn start_master(
    server: &'static Server,
    stream: TcpStream,
    mut address: SocketAddr,
    last_idle: Timestamp,
) -> io::Result<()> {
    address.set_ip(address.ip().to_canonical());
    let allowed = server.settings.allows(address.ip());
    let peer = server.peers.add(stream, address, allowed, &server.refusals);
    let own = Arc::clone(&peer);
    let started = thread::Builder::new().spawn(move || {
        master::serve(&own, server, last_idle);
        server.peers.remove(&own);
    });
    started
        .map(drop)
        .inspect_err(|_| server.peers.remove(&peer))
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

/// Reports at startup the problems that would otherwise show only as Modbus exceptions.
fn check_active_config(settings: &Settings) -> Result<()> {
    let mut link = Link::new(&settings.socket, Access::Read, "modbus");
    let request = method::Status(StatusParams::WITHOUT_READING);
    let status = match link.open().and_then(|_| link.call(request)) {
        Ok(status) => status,
        Err(error) => {
            log::warn!("{error}; until the daemon answers, requests get exception 0B");
            return Ok(());
        }
    };
    if status.lines.is_empty() {
        log::warn!("the active config has no lines, so no address is in use");
    }
    if (settings.order.as_ref()).map_or(status.cards.len(), |order| order.cards.len()) > 20 {
        log::warn!("only the lines of the first 20 cards have addresses");
    }
    match &settings.watchdog {
        Some(name) if !status.watchdogs.iter().any(|known| known.name == *name) => {
            bail!(Name, "no watchdog {name:?}"; "`dio8255 status` lists them")
        }
        _ => Ok(()),
    }
}
