//! `safe` and turn-offs get through whatever other clients do.
//!
//! Time is counted in the requests that the daemon answers meanwhile, and not in seconds, so these
//! tests hold on a loaded machine.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use serde_json::json;

use crate::common::{Client, Rig, until};
use crate::plants::RULES;

/// Fills the daemon's places, but for `free` of them.
fn fill(rig: &Rig, free: usize) -> Vec<Client> {
    let admitted = |_| {
        let mut client = rig.client();
        client.call("get", json!({"names": ["lamp"]}));
        client
    };
    (free..256).map(admitted).collect()
}

/// Sets a flag when it is dropped, so that a failing test ends its threads.
struct Over<'a>(&'a AtomicBool);

impl Drop for Over<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn an_off_overtakes_the_requests_of_busy_clients() {
    // With a place for the client that sends the off, and with none.
    for free in [1, 0] {
        let rig = Rig::served(RULES);
        let mut crowd = fill(&rig, free);
        crowd[0].call("set", json!({"values": {"horn": true, "fan": true}}));
        rig.forget();
        // All of it waits at once, and the turn-offs come last.
        rig.daemon().signal(SIGSTOP);
        until("the stop", || rig.daemon().process().is_stopped());
        let toggle = json!({"jsonrpc": "2.0", "method": "toggle", "params": {"names": ["lamp"]}});
        for client in &mut crowd {
            client.write(format!("{toggle}\n").repeat(4));
        }
        let mut late = rig.client();
        late.send("info", json!({}));
        let off = late.send("set", json!({"values": {"horn": false}}));
        let mut later = rig.client();
        let safe = later.send("safe", json!({}));
        rig.daemon().signal(SIGCONT);
        for reply in [late.reply(off), later.reply(safe)] {
            assert!(reply.as_ref().unwrap().get("result").is_some(), "{reply:?}");
        }
        let moves = rig.moves();
        for off in ["A7=0", "A1=0"] {
            let before = moves.iter().position(|what| what == off).unwrap();
            assert!(before < 200, "{off} waited for {before} of 1,000 toggles");
        }
    }
}

#[test]
fn slow_requests_are_not_starved_by_timers_that_leave_no_room() {
    let rig = Rig::served(RULES);
    let (mut timers, mut slow) = (rig.client(), rig.client());
    let over = AtomicBool::new(false);
    scope(|scope| {
        let _over = Over(&over);
        scope.spawn(|| {
            while !over.load(Relaxed) {
                timers.call("pulse", json!({"names": ["horn"], "duration": "1ms"}));
            }
        });
        for _ in 0..5 {
            slow.call("get", json!({"names": vec!["lamp"; 8000]}));
        }
    });
}

#[test]
fn commands_turn_off_through_a_busy_full_house_and_a_flood_of_connections() {
    let rig = Rig::served(RULES);
    let mut crowd = fill(&rig, 0);
    let mut honest = crowd.pop().unwrap();
    let (over, connections) = (AtomicBool::new(false), AtomicU64::new(0));
    scope(|scope| {
        let _over = Over(&over);
        scope.spawn(|| {
            let pipeline = "{\"jsonrpc\":\"2.0\",\"method\":\"status\"}\n".repeat(800);
            while !over.load(Relaxed) {
                for client in &crowd {
                    client.stream().set_nonblocking(true).unwrap();
                    let _ = client.stream().write(pipeline.as_bytes());
                    let _ = client.stream().read(&mut [0; 4096]);
                }
                sleep(Duration::from_millis(100));
            }
        });
        scope.spawn(|| {
            let mut open = std::collections::VecDeque::new();
            while !over.load(Relaxed) {
                open.push_back(UnixStream::connect(rig.socket()).unwrap());
                if open.len() > 300 {
                    open.pop_front();
                }
                connections.fetch_add(1, Relaxed);
            }
        });
        until("the flood", || connections.load(Relaxed) > 1000);
        for off in ["set fan=off", "safe", "set A1=0"] {
            honest.call("set", json!({"values": {"fan": true}}));
            rig.ok(off);
            assert_eq!(rig.level("A1"), 0, "{off}");
        }
        honest.call("pulse", json!({"names": ["horn"], "duration": "5ms"}));
    });
}
