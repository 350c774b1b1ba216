//! What the pins do when the service restarts, reloads, stops, dies or fails to start.

use super::{ALL_ON, CONFIG, CONFIG_PATH, ON, SAFE, Site, assert_has};
use crate::rig::{A, Card};

pub fn check(site: &Site) {
    orderly(site);
    sudden(site);
    failed_starts(site);
}

fn orderly(site: &Site) {
    let guest = &site.guest;
    guest.check("a restart moves only lines with a safe state", || {
        site.running();
        let modes = site.named().map(Card::mode_writes);
        // No wait: the service is ready only once its socket answers.
        let lines = guest.ok("systemctl restart dio8255; su admin -c 'dio8255 get pump lamp'");
        assert_eq!(lines, "pump=off\nlamp=on");
        site.assert_moves(&[SAFE]);
        assert_eq!(site.named().map(Card::mode_writes), modes);
    });
    guest.check("a reload takes up a good file, reports a bad one", || {
        site.running();
        guest.write(CONFIG_PATH, &CONFIG.replace("lamp", "light"));
        let light = guest.ok("systemctl reload dio8255; dio8255 get light");
        assert_eq!(light, "light=on");
        guest.write(CONFIG_PATH, &CONFIG.replace("safe =", "save ="));
        guest.fails(1, "systemctl reload dio8255");
        assert_eq!(guest.ok("dio8255 get light"), "light=on");
        guest.write(CONFIG_PATH, CONFIG);
        guest.ok("systemctl reload dio8255");
        site.assert_moves(&[]);
    });
    guest.check("a stop takes the safe states; a start adopts them", || {
        site.running();
        guest.ok("systemctl stop dio8255");
        assert_eq!(site.property("Result"), "success");
        site.assert_moves(&[SAFE]);
        let said = guest.fails(4, "su admin -c 'dio8255 set pump=on'");
        assert_has(&said, "systemctl");
        guest.ok("systemctl start dio8255");
        site.assert_moves(&[]);
    });
}

fn sudden(site: &Site) {
    let guest = &site.guest;
    for signal in ["KILL", "STOP"] {
        let name = format!("SIG{signal} ends in the safe states, and a new daemon");
        guest.check(&name, || {
            site.running();
            let pid = site.property("MainPID");
            guest.ok(&format!("kill -{signal} {pid}"));
            site.isa.await_port(0, A, SAFE);
            guest.await_ok(&format!(
                "[ ! -e /proc/{pid} ]; systemctl -q is-active dio8255"
            ));
            assert_ne!(site.property("MainPID"), pid);
            site.assert_moves(&[SAFE]);
            guest.ok(&format!("su admin -c '{ALL_ON}'"));
            site.assert_ports(ON);
        });
    }
    guest.check("a crash with a bad file ends in the safe states", || {
        site.running();
        guest.write(CONFIG_PATH, "nonsense");
        guest.ok(&format!("kill -KILL {}", site.property("MainPID")));
        guest.await_ok("systemctl -q is-failed dio8255");
        site.assert_moves(&[SAFE]);
    });
}

fn failed_starts(site: &Site) {
    let guest = &site.guest;
    let misspelt = CONFIG.replacen("safe =", "save =", 1);
    guest.check("a bad file fails the start once, with its line", || {
        site.reset(&misspelt);
        guest.fails(1, "systemctl start dio8255");
        guest.await_ok("systemctl -q is-failed dio8255");
        assert_eq!(site.property("NRestarts"), "0");
        assert_has(&site.journal("err"), &format!("{CONFIG_PATH}:8"));
        assert_eq!(site.named().map(Card::take_trace), ["", "", ""]);
    });
    guest.check("a failed start leaves direct outputs alone", || {
        site.reset(CONFIG);
        guest.ok(ALL_ON);
        site.forget();
        guest.write(CONFIG_PATH, &misspelt);
        guest.fails(1, "systemctl start dio8255");
        guest.await_ok("systemctl -q is-failed dio8255");
        site.assert_moves(&[]);
        guest.write(CONFIG_PATH, CONFIG);
        guest.ok("systemctl start dio8255");
        site.assert_moves(&[]);
    });
    guest.check("a failed start leaves another daemon alone", || {
        site.running();
        let pid = guest.ok("systemctl stop dio8255; dio8255 serve --detach");
        guest.ok(ALL_ON);
        site.forget();
        let started = guest.sh("systemctl start dio8255").status;
        guest.ok("systemctl stop dio8255");
        let moves = site.named().map(|card| card.take_changes().len());
        guest.ok(&format!("kill {pid}"));
        guest.await_ok(&format!("[ ! -e /proc/{pid} ]"));
        assert_eq!((started, moves), (1, [0; 3]));
    });
}
