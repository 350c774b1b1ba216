//! What an owner gets who follows the README and sets nothing: in this release, and on an upgrade
//! from the one whose outputs stayed on by default.

use std::process::Command;

use super::package::follow_readme;
use super::{CONFIG_PATH, SOURCE, Site, assert_has};
use crate::last_release;
use crate::rig::{A, Setup, host};

/// Port A with every relay off, with only the second on, and with the first two on.
const ALL_OFF: u8 = 0xff;
const SECOND_ON: u8 = 0xfd;
const BOTH_ON: u8 = 0xfc;

/// Gives a guest the last release's package, as that release's own script builds it.
pub fn with_old_package(setup: Setup) -> Setup {
    if !last_release::is_in_history() {
        return setup;
    }
    let (source, output) = (host::scratch(), host::scratch());
    last_release::export_source(source.path());
    host::run(
        Command::new(source.path().join("packaging/build-deb"))
            .env("BINARY", last_release::binary())
            .env("OUTPUT", output.path()),
    );
    let name = format!("dio8255_{}_amd64.deb", last_release::VERSION);
    setup.copy(
        &output.path().join(&name),
        &format!("{SOURCE}/target/old/{name}"),
    )
}

fn hold_relay2() -> String {
    format!("sed -i '/^.line.relay2.$/a safe = \"hold\"' {CONFIG_PATH}")
}

/// Port A of the ISA card has taken these levels in turn since the last look.
#[track_caller]
fn assert_moves(site: &Site, expected: &[u8]) {
    let expected = Vec::from_iter(expected.iter().map(|&a| vec![a, 0xff, 0xff]));
    assert_eq!(site.isa.take_changes(), expected);
}

fn turn_both_on(site: &Site) {
    site.guest.ok("dio8255 set relay1=on relay2=on");
    assert_eq!(site.isa.port(0, A), BOTH_ON);
    site.forget();
}

/// The service must be running as the README leaves it, on the ISA card.
pub fn stop_and_kill(site: &Site) {
    let guest = &site.guest;
    let stop_and_kill_leave = |levels| {
        turn_both_on(site);
        guest.ok("systemctl stop dio8255");
        assert_moves(site, &[levels]);
        guest.ok("systemctl start dio8255");
        assert_moves(site, &[]);

        turn_both_on(site);
        let pid = site.property("MainPID");
        guest.ok(&format!("kill -9 {pid}"));
        guest.await_ok(&format!(
            "[ ! -e /proc/{pid} ]; systemctl -q is-active dio8255"
        ));
        assert_moves(site, &[levels]);
    };
    guest.check("a stop or kill -9 turns the starter's relays off", || {
        stop_and_kill_leave(ALL_OFF);
    });
    guest.check("a line with safe = \"hold\" stays on", || {
        guest.ok(&format!("{}; systemctl reload dio8255", hold_relay2()));
        stop_and_kill_leave(SECOND_ON);
    });
}

/// It starts and ends with no package installed.
pub fn upgrade(site: &Site) {
    if !last_release::is_in_history() {
        return eprintln!(
            "Left out: the upgrade, since there is no git history to build 0.2.0 from."
        );
    }
    let guest = &site.guest;
    let upgrade = format!("dpkg -i {SOURCE}/target/debian/dio8255_*.deb 2>&1");
    let daemon_is = |version: &str| {
        let status = guest.ok("dio8255 status --json");
        assert_has(&status, &format!(r#""version":"{version}""#));
    };
    let install_old = || {
        site.isa.power_cycle();
        follow_readme(site, "ISA", &site.isa, |step| {
            // That release took every relay board for active-low.
            let step = step.replace("--active-low", "");
            step.replace("target/debian", "target/old")
        });
        daemon_is(last_release::VERSION);
    };
    guest.check("an upgrade from 0.2.0 with relays on moves no pin", || {
        install_old();
        turn_both_on(site);
        let said = guest.ok(&upgrade);
        for part in ["relay1, relay2", "safe = \"hold\"", "systemctl restart"] {
            assert_has(&said, part);
        }
        assert_moves(site, &[]);
        daemon_is(last_release::VERSION);
        guest.ok("dio8255 set relay3=on; dio8255 set relay3=off");
        assert_moves(site, &[0xf8, BOTH_ON]);
    });
    guest.check("the upgrade's advice keeps a relay on", || {
        guest.ok(&format!("{}; systemctl restart dio8255", hold_relay2()));
        assert_moves(site, &[SECOND_ON]);
        daemon_is(env!("CARGO_PKG_VERSION"));
    });
    guest.check("with no such relay on, the upgrade restarts", || {
        guest.ok("dpkg --purge dio8255");
        install_old();
        guest.ok(&format!(
            "sed -i '/^.line.relay2.$/a safe = \"off\"' {CONFIG_PATH}; systemctl reload dio8255
             dio8255 set relay1=off relay2=on"
        ));
        site.forget();
        guest.ok(&upgrade);
        assert_moves(site, &[ALL_OFF]);
        daemon_is(env!("CARGO_PKG_VERSION"));
    });
    guest.ok("dpkg --purge dio8255");
}
