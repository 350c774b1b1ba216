//! A turn-off that has reached the bridge acts, however the session ends behind it.

use std::io::Write;
use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};

use super::AVAILABILITY;
use crate::broker::{Session, refuse};
use crate::common::{Rig, until};
use crate::{PLANT, await_frozen};

/// Longer than a command may be old, and than the bridge lets a broker be silent.
const STALE: Duration = Duration::from_millis(3200);
const SILENT: Duration = Duration::from_millis(12_500);

/// A PUBLISH at QoS 1, which the bridge must acknowledge.
fn command(level: u8, id: u8, line: &str, payload: &str) -> Vec<u8> {
    let topic = format!("dio8255/n/{line}/set");
    let mut body = [&[0, topic.len() as u8], topic.as_bytes(), &[0, id]].concat();
    body.extend((level == 5).then_some(0));
    body.extend(payload.bytes());
    [vec![0x32, body.len() as u8], body].concat()
}

/// While the bridge is frozen for `stall`, the broker sends starts and a turn-off, and does `end`.
/// What that returns lives until the bridge has woken.
fn only_the_off_acts<T>(level: u8, starts: u8, stall: Duration, end: fn(Session) -> T) {
    let rig = Rig::served(PLANT);
    rig.ok("set lamp=on");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let job = rig.start(&format!("bridge mqtt --broker {address} --node n --write"));
    if level == 4 {
        refuse(&listener, &[0x20, 2, 0, 1]);
    }
    let broker = Session::accept(&listener);
    broker.await_retained(AVAILABILITY, "online");
    rig.forget();
    job.signal(Signal::SIGSTOP);
    await_frozen(&job);
    let mut backlog = Vec::from_iter((1..=starts).flat_map(|id| command(level, id, "pump", "ON")));
    backlog.extend(command(level, starts + 1, "lamp", "OFF"));
    broker.stream.lock().unwrap().write_all(&backlog).unwrap();
    let _kept = end(broker);
    std::thread::sleep(stall);
    job.signal(Signal::SIGCONT);
    rig.await_level("rack:A1", 0);
    until("the refusal of the start", || {
        job.stderr().contains(r#""pump" refused"#)
    });
    assert_eq!(rig.moves().len(), 1, "the pump moved");
}

/// Ends the connection so that the bridge's very next write fails.
fn reset(broker: Session) {
    let linger = nix::libc::linger {
        l_onoff: 1,
        l_linger: 0,
    };
    setsockopt(&*broker.stream.lock().unwrap(), sockopt::Linger, &linger).unwrap();
}

#[test]
fn an_off_acts_though_the_broker_closes_right_behind_it() {
    for level in [5, 4] {
        only_the_off_acts(level, 1, STALE, drop);
    }
}

/// The backlog is more than rumqttc reads before it writes its acknowledgements.
#[test]
fn an_off_acts_though_a_write_fails_before_it_is_read() {
    for level in [5, 4] {
        only_the_off_acts(level, 60, STALE, reset);
    }
}

#[test]
fn an_off_acts_though_the_bridge_stalled_until_the_broker_seemed_silent() {
    std::thread::scope(|scope| {
        for level in [5, 4] {
            scope.spawn(move || only_the_off_acts(level, 60, SILENT, |broker| broker));
        }
    });
}
