//! A suspend in which the cards lose power.
//!
//! systemd's own targets run, but the guest does not power down: the kernel only freezes its
//! tasks, or the suspend is replaced by a wait for the test.

use super::{ALL_ON, CONFIG, SAFE, Site, assert_has};
use crate::rig::{A, Card};

const HEATER: &str = "heater = { pin = 'isa:A2', direction = 'output', active_low = true, initial = 'on', safe = 'off' }";
/// Port A of the three cards with every line at its initial value.
const INITIAL: [u8; 3] = [0xfb, 0xff, 0xff];
const FREEZER: &str = "/sys/fs/cgroup/system.slice/dio8255.service/cgroup.freeze";

pub fn check(site: &Site) {
    let guest = &site.guest;
    // The NI card goes through Comedi, which opens its bridge only when it attaches.
    let config = CONFIG.replace(
        r#""ni-pci-dio-96""#,
        r#""ni-pci-dio-96", backend = "comedi""#,
    );
    guest.check("the cards work after the kernel froze every task", || {
        site.reset(&format!("{config}{HEATER}\n"));
        guest.ok(&format!(
            "systemctl start dio8255; {ALL_ON}
             echo freezer >/sys/power/pm_test; echo 8 >/sys/module/suspend/parameters/pm_test_delay
             systemctl start --no-block suspend.target"
        ));
        for card in site.named() {
            card.await_port(0, A, SAFE);
        }
        // The hook must have read the safe states back, and the tasks stay frozen for 8 s.
        std::thread::sleep(std::time::Duration::from_secs(1));
        site.named().into_iter().for_each(Card::power_cycle);
        guest.await_ok("dmesg | grep -q 'PM: suspend exit'");
        assert_has(&guest.ok("dmesg"), "Waiting for 8 second");
        assert_awake(site);
    });
    guest.check("turn-ons are refused during a suspend", || {
        guest.write(
            "/run/systemd/system/systemd-suspend.service.d/test.conf",
            "[Service]\nExecStart=\nExecStart=sh -c 'echo >/run/asleep; cat /run/wake; exit 1'\n",
        );
        guest.ok(&format!(
            "mkfifo /run/asleep /run/wake; systemctl daemon-reload; {ALL_ON}"
        ));
        fall_asleep(site);
        assert_has(&guest.fails(3, "dio8255 set pump=on"), "sleep");
        site.assert_ports(SAFE);
    });
    guest.check("and allowed again if the machine does not sleep", || {
        guest.ok("echo >/run/wake");
        assert_awake(site);
    });
    guest.check("waking outlasts a kill by systemd's watchdog", || {
        guest.ok(&format!(
            "sed -i 's/; exit 1//' /run/systemd/system/systemd-suspend.service.d/test.conf
             systemctl daemon-reload; systemctl reset-failed; {ALL_ON}"
        ));
        let pid = site.property("MainPID");
        fall_asleep(site);
        guest.ok(&format!("echo 1 >{FREEZER}"));
        site.named().into_iter().for_each(Card::power_cycle);
        guest.await_ok("[ $(systemctl show --value -p Result dio8255) = watchdog ]");
        guest.ok(&format!("echo >/run/wake; echo 0 >{FREEZER}"));
        assert_awake(site);
        assert_ne!(site.property("MainPID"), pid);
    });
    guest.check("waking does not undo a stop", || {
        guest.ok("systemctl stop dio8255");
        fall_asleep(site);
        site.forget();
        guest.ok("echo >/run/wake");
        await_wake_up(site);
        assert_eq!(site.named().map(Card::take_trace), ["", "", ""]);
    });
}

fn fall_asleep(site: &Site) {
    site.guest
        .ok("systemctl start --no-block suspend.target; cat /run/asleep");
}

fn await_wake_up(site: &Site) {
    site.guest.await_ok(
        "[ $(systemctl is-active dio8255-sleep) = inactive ]; [ -z \"$(systemctl list-jobs -q)\" ]",
    );
}

/// Every line has its initial value, all is well, and every card switches.
#[track_caller]
fn assert_awake(site: &Site) {
    await_wake_up(site);
    assert_eq!(site.named().map(|card| card.port(0, A)), INITIAL);
    assert_has(&site.guest.ok("dio8255 health"), "OK: ");
    site.guest.ok("dio8255 set pump=on fan=on horn=on");
    let with_a0_on = INITIAL.map(|levels| levels & !1);
    assert_eq!(site.named().map(|card| card.port(0, A)), with_a0_on);
}
