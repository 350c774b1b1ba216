//! The bridges, against peers that these tests play themselves. `tests/peers` has real ones.

#[path = "../common/mod.rs"]
pub mod common;

mod broker;
mod modbus;
mod modbus_cost;
mod modbus_offs;
mod modbus_order;
mod modbus_trips;
mod mqtt;

const PLANT: &str = include_str!("plant.toml");
/// `total` begins with one pin, whose neighbour has a line of its own.
const WIDE: &str = r#"
[card.rack]
model = "cio-dio48"
base = 0x300

[line]
total = { pin = ["A0", "B", "C"], direction = "output" }
dac = { pin = ["A1-A7", "1.C0-C1"], direction = "output", unit = "V", scale = 0.01, device_class = "voltage" }
pump = { pin = "1.C2", direction = "output", description = "Well {{ pump }}", device_class = "outlet" }
dial = { pin = ["1.A", "1.B0-B3"], direction = "input", encoding = "bcd", device_class = "door" }
meter = { pin = "1.B4", direction = "input", count = "rising", device_class = "gas", unit = "m³", scale = 10 }
hatch = { pin = "1.B5", direction = "input", count = "rising", device_class = "door" }
"#;

/// Waits until a start of `line` is waiting out its dead time, or until none is.
fn await_start(rig: &common::Rig, line: &str, waiting: bool) {
    common::until("a waiting start to begin or end", || {
        let status = rig.client().call("status", serde_json::json!({}));
        let mut timers = status["timers"].as_array().unwrap().iter();
        waiting == timers.any(|timer| timer["kind"] == "start" && timer["names"][0] == line)
    });
}

/// Waits until SIGSTOP has reached every thread of a process. A daemon's supervisor is then stopped
/// too, so that the daemon lives to wake up.
fn await_frozen(job: &common::Job) {
    common::until("the process to stop", || {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", job.pid())).unwrap();
        threads.all(|thread| {
            let stat = std::fs::read_to_string(thread.unwrap().path().join("stat"));
            stat.is_ok_and(|stat| stat.contains(") T "))
        })
    });
    if let Some(supervisor) = job.process().supervisor() {
        supervisor.freeze();
    }
}

/// Freezes the daemon, and fills its queue of new connections.
fn freeze_with_full_queue(rig: &common::Rig) {
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
    use std::os::fd::AsRawFd;
    rig.daemon().signal(nix::sys::signal::Signal::SIGSTOP);
    await_frozen(rig.daemon());
    let address = UnixAddr::new(&rig.socket()).unwrap();
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    loop {
        let client = socket(AddressFamily::Unix, SockType::Stream, flags, None).unwrap();
        match connect(client.as_raw_fd(), &address) {
            Err(nix::errno::Errno::EAGAIN) => return,
            connected => connected.unwrap(),
        }
    }
}
