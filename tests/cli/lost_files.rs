//! Files of the run directory that are removed or moved while they are in use.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::json;

use crate::common::{Client, Process, Rig, until};
use crate::limits::toggle_often;
use crate::plants::RULES;
use crate::timers::raise;

const FILES: [&str; 3] = ["lock", "record", "dio8255.sock"];

fn remove(rig: &Rig, names: &[&str]) {
    for name in names {
        fs::remove_file(rig.path("run/mock").join(name)).unwrap();
    }
}

fn await_files(rig: &Rig) {
    let exists = |name: &&str| rig.path("run/mock").join(name).exists();
    until("the daemon's files", || FILES.iter().all(exists));
}

#[test]
fn no_command_gets_round_a_daemon_whose_files_are_removed() {
    for chosen in 1..8 {
        let names = (0..3).filter(|bit| chosen >> bit & 1 == 1);
        let names: Vec<_> = names.map(|bit| FILES[bit]).collect();
        let mut rig = Rig::served(RULES);
        rig.ok("set forward=on fan=on lamp=on");
        rig.forget();
        remove(&rig, &names);
        rig.run("set reverse=on").fails(3, &["forward"]);
        rig.run("serve").fails(4, &["already"]);
        assert_eq!(rig.writes(), [""; 0], "{names:?}");

        // The guard and the next command still know all that they need.
        await_files(&rig);
        rig.stop(SIGKILL);
        assert_eq!(rig.ok("get lamp fan"), "lamp=on\nfan=off", "{names:?}");
    }
}

#[test]
fn a_daemon_makes_its_whole_directory_again() {
    for script in ["rm -r run", "rm -r run/mock", "mv run elsewhere"] {
        let mut rig = Rig::served(RULES);
        let mut client = rig.client();
        client.call("set", json!({"values": {"forward": true}}));
        rig.shell(script).finish().ok();
        rig.run("set reverse=on").fails(3, &["forward"]);
        assert_eq!(rig.json("status")["daemon"], rig.daemon().pid());
        let pins = client.call("sim.pins", json!({"names": ["A"]}));
        assert_eq!(pins["values"]["A"], 0x10, "{script}");

        // It watches the new directory too.
        await_files(&rig);
        remove(&rig, &FILES);
        await_files(&rig);
        rig.stop(SIGTERM).ok();
    }
}

#[test]
fn a_daemon_that_cannot_put_its_socket_back_stops_into_the_safe_states() {
    let mut rig = Rig::served(RULES);
    rig.ok("set lamp=on fan=on valve=on");
    fs::write(rig.path("obstacle"), "").unwrap();
    fs::rename(rig.path("obstacle"), rig.socket()).unwrap();
    until("the daemon's end", || rig.daemon().process().is_gone());
    rig.stop(SIGTERM)
        .fails(4, &["cannot recreate its files", "not a socket"]);
    assert_eq!(rig.level("A"), 0x01);
}

#[test]
fn a_direct_pulse_moves_to_a_new_lock_file() {
    let rig = Rig::direct(RULES);
    let pulse = raise(&rig, "pulse lamp 1h", "A0");
    remove(&rig, &["lock"]);
    until("the pulse to show that it lives", || {
        rig.json("status")["timers"][0]["orphaned"] == false
    });
    rig.ok("set horn=on");
    assert_eq!(rig.level("A"), 0x81);
    pulse.stop(SIGKILL);
    rig.await_level("A", 0x80);
}

#[test]
fn a_log_that_is_removed_or_emptied_starts_again_and_stays_small() {
    struct Detached(Process);
    impl Drop for Detached {
        fn drop(&mut self) {
            self.0.signal(SIGTERM);
        }
    }
    let rig = Rig::new(RULES);
    let daemon = Detached(Process(rig.ok("serve --detach").parse().unwrap()));
    let mut client = Client::connect(&rig.socket()).unwrap();
    let (log, old) = (
        rig.path("run/mock/dio8255.log"),
        rig.path("run/mock/dio8255.log.1"),
    );
    let logged = |text: &str| fs::read_to_string(&log).is_ok_and(|log| log.contains(text));

    until("the first line", || logged("serving"));
    fs::write(&log, "").unwrap();
    rig.ok("set fan=on");
    until("a line in the emptied log", || logged("fan=on"));
    assert!(!logged("\0"));

    fs::remove_file(&log).unwrap();
    until("a rotation", || {
        toggle_often(&mut client, 1000);
        old.exists()
    });
    assert!(old.metadata().unwrap().len() < 3 << 20);
    let files = fs::read_dir(format!("/proc/{}/fd", daemon.0.0)).unwrap();
    for file in files.flatten().map(|entry| entry.path()) {
        let is_log = fs::read_link(&file).is_ok_and(|path| path.to_str().unwrap().contains(".log"));
        assert!(!is_log || !file.metadata().is_ok_and(|found| found.nlink() == 0));
    }
}
