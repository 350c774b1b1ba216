//! `bridge modbus` under Debian's mbpoll, which is built on libmodbus.

use crate::PLANT;
use crate::common::{Job, Outcome, Rig, assert_mentions, eventually};

/// Starts a bridge, and returns it with its port.
pub fn start_bridge(rig: &Rig, flags: &str) -> (Job, String) {
    let job = rig.start(&format!("bridge modbus --listen 127.0.0.1:0 {flags}"));
    let port = eventually("the bridge's port", || {
        let log = job.stderr();
        Some(
            log.split_once("listening on 127.0.0.1:")?
                .1
                .split_once(',')?
                .0
                .to_owned(),
        )
    });
    (job, port)
}

/// Starts a bridge, and returns it with a way to run `mbpoll OPTIONS HOST VALUES` once.
fn bridge<'a>(rig: &'a Rig, flags: &str) -> (Job, impl Fn(&str, &str) -> Outcome + use<'a>) {
    let (job, port) = start_bridge(rig, flags);
    let mbpoll = move |options: &str, values: &str| {
        let script = format!("mbpoll -0 -1 -o 10 -p {port} {options} 127.0.0.1 {values}");
        rig.shell(&script).finish()
    };
    (job, mbpoll)
}

#[track_caller]
fn values(outcome: Outcome) -> Vec<String> {
    let output = outcome.ok();
    let rows = output.lines().filter(|row| row.starts_with('['));
    rows.map(|row| row.split_whitespace().collect()).collect()
}

#[test]
fn mbpoll_reads_inputs_and_switches_relays() {
    let rig = Rig::served(PLANT);
    let (_bridge, mbpoll) = bridge(&rig, "--write --order rack,big");
    rig.ok("sim drive door=on float=off dial=12");
    rig.ok("wait door=on float=off dial=12");
    assert_eq!(
        values(mbpoll("-t 1 -r 8 -c 3", "")),
        ["[8]:1", "[9]:0", "[10]:0"]
    );
    assert_eq!(values(mbpoll("-t 3 -r 20", "")), ["[20]:12"]);
    assert_eq!(values(mbpoll("-t 3:int -B -r 20016", "")), ["[20016]:1"]);
    mbpoll("-t 0 -r 0", "1").ok();
    assert_eq!(rig.level("rack:A0"), 0);
    mbpoll("-t 0 -r 0", "0 1").ok();
    assert_eq!(rig.level("rack:A") & 3, 0b11);
    assert_eq!(
        values(mbpoll("-a 247 -t 0 -r 0 -c 2", "")),
        ["[0]:0", "[1]:1"]
    );
    mbpoll("-t 4 -r 16", "11").ok();
    assert_eq!(rig.level("rack:CL"), 11);
    assert_eq!(values(mbpoll("-t 4 -r 16", "")), ["[16]:11"]);
}

#[test]
fn mbpoll_names_each_exception() {
    let mut rig = Rig::served(PLANT);
    rig.ok("set forward=on");
    let refused = |outcome: Outcome, name| {
        assert_ne!(outcome.code, 0, "{}", outcome.report());
        assert_mentions(&outcome.stderr, &[name]);
    };
    {
        let (_bridge, mbpoll) = bridge(&rig, "--write --order rack,big");
        let (_other, read_only) = bridge(&rig, "");
        rig.untouched("a refusal", || {
            refused(mbpoll("-t 0 -r 3", "1"), "server failure");
            refused(mbpoll("-t 0 -r 500", "1"), "Illegal data address");
            refused(mbpoll("-t 1 -r 500", ""), "Illegal data address");
            refused(read_only("-t 0 -r 0", "1"), "Illegal function");
        });
    }
    rig.stop(nix::sys::signal::Signal::SIGTERM);
    let (_bridge, mbpoll) = bridge(&rig, "");
    refused(mbpoll("-t 0 -r 0", ""), "Target device failed to respond");
}
