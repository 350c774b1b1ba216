//! Carries one session's bytes between rumqttc and the broker, so that none that came is lost.
//!
//! When a write fails, rumqttc drops its connection with all that it has not read yet, and an off
//! may be among that. So it gets a private socket instead of the network. There every write
//! succeeds, and however the broker's connection ends, rumqttc reads all that came before the end.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr, sockopt};

use super::failure::{self, Failure};
use super::tls::{Cipher, Tls};

/// How long the broker may take to accept a connection, and for each step of the TLS handshake.
const CONNECT_TIME: Duration = Duration::from_secs(5);
const CHUNK: usize = 8192;

/// Where the broker is, and how to log in.
pub(crate) struct Broker {
    pub host: String,
    pub port: u16,
    /// The user's name and password.
    pub login: Option<(String, String)>,
    pub tls: Option<Tls>,
}

/// Dropping it closes the broker's connection and ends its two threads.
pub(super) struct Tunnel {
    ends: Arc<Ends>,
    /// Where rumqttc is to connect, as a Unix socket.
    pub address: String,
}

struct Ends {
    listener: UnixListener,
    broker: TcpStream,
    cipher: Option<Cipher>,
    /// Why the connection ended, unless it was just closed.
    fault: OnceLock<io::Error>,
}

impl Tunnel {
    pub(super) fn open(broker: &Broker) -> Result<Self, Failure> {
        let failed = |why| failure::of_connecting(&why);
        let mut stream = connect(broker).map_err(failed)?;
        let cipher = (broker.tls.as_ref()).map(|tls| tls.shake_hands(&broker.host, &mut stream));
        let cipher = cipher.transpose();
        let cipher = cipher.map_err(|why| failure::of_handshake(&why))?;
        Self::start(stream, cipher).map_err(failed)
    }

    fn start(broker: TcpStream, cipher: Option<Cipher>) -> io::Result<Self> {
        // From here on, the session judges silence.
        broker.set_read_timeout(None)?;
        let (listener, address) = listen()?;
        let ends = Arc::new(Ends {
            listener,
            broker,
            cipher,
            fault: OnceLock::new(),
        });
        let shared = Arc::clone(&ends);
        thread::Builder::new().spawn(move || shared.carry())?;
        Ok(Self { ends, address })
    }

    /// Closes the broker's connection. What has come by now can still be read.
    pub(super) fn hang_up(&self) {
        // It fails only if the connection has ended by itself.
        let _ = self.ends.broker.shutdown(Shutdown::Both);
    }

    /// Why the connection ended, if there is more to say than that it was closed.
    pub(super) fn fault(&self) -> Option<&io::Error> {
        self.ends.fault.get()
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.hang_up();
        // In case the thread still waits for rumqttc.
        let _ = socket::shutdown(self.ends.listener.as_raw_fd(), socket::Shutdown::Both);
    }
}

impl Ends {
    fn carry(&self) {
        let client = match self.accept() {
            Ok(client) => client,
            Err(why) => return self.note(why),
        };
        thread::scope(|scope| {
            let sending = thread::Builder::new().spawn_scoped(scope, || self.send_all(&client));
            match sending.and_then(|_| self.receive_all(&client)) {
                Err(why) if why.kind() != io::ErrorKind::ConnectionReset => self.note(why),
                _ => {}
            }
            let _ = client.shutdown(Shutdown::Write);
        });
    }

    fn note(&self, fault: io::Error) {
        self.fault.get_or_init(|| fault);
    }

    /// Any process can reach an abstract socket, so all but this one are turned away.
    fn accept(&self) -> io::Result<UnixStream> {
        loop {
            let (client, _) = self.listener.accept()?;
            let peer = socket::getsockopt(&client, sockopt::PeerCredentials)?;
            if peer.pid() == nix::unistd::getpid().as_raw() {
                return Ok(client);
            }
        }
    }

    /// Passes on what the broker sends, until its connection ends.
    fn receive_all(&self, mut client: &UnixStream) -> io::Result<()> {
        let mut chunk = [0; CHUNK];
        while let Some(bytes) = read_some(&self.broker, &mut chunk)? {
            match &self.cipher {
                Some(cipher) => cipher.decrypt(bytes, &mut client)?,
                None => client.write_all(bytes)?,
            }
        }
        Ok(())
    }

    /// Takes all that rumqttc writes, also when the broker can no longer be reached.
    fn send_all(&self, client: &UnixStream) {
        let (mut chunk, mut broker) = ([0; CHUNK], &self.broker);
        while let Ok(Some(bytes)) = read_some(client, &mut chunk) {
            let sent = match &self.cipher {
                Some(cipher) => cipher.encrypt(bytes, &mut broker),
                None => broker.write_all(bytes),
            };
            if sent.is_err() {
                let _ = broker.shutdown(Shutdown::Both);
            }
        }
    }
}

/// The next bytes, or `None` at the end.
fn read_some(mut source: impl Read, chunk: &mut [u8]) -> io::Result<Option<&[u8]>> {
    loop {
        match source.read(chunk) {
            Ok(0) => return Ok(None),
            Ok(count) => return Ok(Some(&chunk[..count])),
            Err(why) if why.kind() == io::ErrorKind::Interrupted => {}
            Err(why) => return Err(why),
        }
    }
}

/// Tries each of the broker's addresses.
fn connect(broker: &Broker) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("its name has no address"));
    for address in (broker.host.as_str(), broker.port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIME));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(CONNECT_TIME))?;
    Ok(stream)
}

/// Listens at an abstract address that the kernel picks, so that no file is needed.
fn listen() -> io::Result<(UnixListener, String)> {
    let flags = SockFlag::SOCK_CLOEXEC;
    let fd = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    socket::bind(fd.as_raw_fd(), &UnixAddr::new_unnamed())?;
    socket::listen(&fd, Backlog::MAXCONN)?;
    let listener = UnixListener::from(fd);
    let address = listener.local_addr()?;
    let name = String::from_utf8_lossy(address.as_abstract_name().unwrap_or_default());
    Ok((listener, format!("\0{name}")))
}
