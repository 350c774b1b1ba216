//! Stands between the bridge and a daemon, to play one that is overloaded.

use std::fs::DirBuilder;
use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;

use super::{AVAILABILITY, Session};
use crate::common::{Job, Rig};

/// Starts a bridge with `--write`. `delay` is called before each of its requests with the number of
/// the connection, counted from 0, and may hold the request up.
pub fn start(rig: &Rig, delay: impl Fn(usize) + Send + Sync + 'static) -> (Job, Rig, Session) {
    let (home, socket, delay) = (Rig::new(""), rig.socket(), Arc::new(delay));
    let mut folder = DirBuilder::new();
    folder.recursive(true).mode(0o700);
    folder.create(home.path("run/mock")).unwrap();
    let door = UnixListener::bind(home.socket()).unwrap();
    thread::spawn(move || {
        for (number, near) in door.incoming().flatten().enumerate() {
            let Ok(mut far) = UnixStream::connect(&socket) else {
                return;
            };
            let (mut replies, mut back) = (far.try_clone().unwrap(), near.try_clone().unwrap());
            thread::spawn(move || std::io::copy(&mut replies, &mut back));
            let delay = delay.clone();
            thread::spawn(move || {
                for line in BufReader::new(near).lines().map_while(Result::ok) {
                    delay(number);
                    let _ = far.write_all(format!("{line}\n").as_bytes());
                }
                let _ = far.shutdown(Shutdown::Both);
            });
        }
    });
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let job = home.start(&format!("bridge mqtt --broker {address} --node n --write"));
    let broker = Session::accept(&listener);
    broker.await_retained(AVAILABILITY, "online");
    (job, home, broker)
}
