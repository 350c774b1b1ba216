//! The read-only group, and the timer that feeds node_exporter.

use super::package::login;
use super::{SAFE, Site, assert_has};

const COLLECTOR: &str = "/var/lib/prometheus/node-exporter";

pub fn check(site: &Site) {
    let guest = &site.guest;
    let monitor = |command: &str| login("monitor", command);
    guest.check("a member of dio8255-read may look", || {
        site.running();
        guest.ok("useradd -G dio8255-read monitor; systemd-tmpfiles --create dio8255.conf");
        assert_has(&guest.ok(&monitor("dio8255 status")), "daemon pid");
        assert_has(&guest.ok(&monitor("dio8255 health")), "OK: ");
        let metrics = guest.ok(&monitor("dio8255 metrics"));
        assert_has(&metrics, "dio8255_line_value{line=\"pump\"} 1");
        assert_has(
            &guest.fails(4, &login("outsider", "dio8255 status")),
            "group dio8255-read",
        );
    });
    guest.check(
        "and gets exit 4 from everything that changes something",
        || {
            let commands = [
                "set pump=off",
                "toggle pump",
                "pulse pump 1ms",
                "hold pump=on -- true",
                "bsr isa:C0 1",
                "mode isa:B=out",
                "count --reset",
                "count --set a=1",
                "watchdog feed a",
                "clear pump",
                "safe",
                "reload",
                "reinit",
                "send a </dev/null",
                "recv a",
                "serve",
                "prepare",
                "selftest isa --loads-disconnected",
                "bridge modbus --write --listen 127.0.0.1:1502",
            ];
            let script = commands
                .map(|command| format!("dio8255 {command} 2>/dev/null; echo $? \"{command}\""));
            let expected = commands.map(|command| format!("4 {command}"));
            assert_eq!(guest.ok(&monitor(&script.join("; "))), expected.join("\n"));
            let request = r#"{"jsonrpc":"2.0","id":1,"method":"safe"}"#;
            let direct = format!(
                "echo '{request}' | socat -t 60 - UNIX-CONNECT:/run/dio8255/dio8255-read.sock"
            );
            assert_has(&guest.ok(&monitor(&direct)), r#""code":4"#);
            site.assert_moves(&[]);
        },
    );
    guest.check("a member watches, and needs no more for a bridge without --write", || {
        guest.ok(&monitor(
            "dio8255 watch --initial --count 1 lamp >/tmp/watched 2>&1 &
             timeout 120 dio8255 bridge modbus --listen 127.0.0.1:1502 >/dev/null 2>&1 &
             echo $! >/tmp/bridge",
        ));
        guest.await_ok("grep -q lamp=on /tmp/watched");
        // Function 1, which reads coil 0.
        guest.await_ok(
            r"printf '\0\1\0\0\0\6\1\1\0\0\0\1' | socat -t 5 - TCP:127.0.0.1:1502 | od -An -tx1 | grep -q '01 01 01$'",
        );
        guest.ok("kill $(cat /tmp/bridge); dio8255 set lamp=off");
        guest.await_ok("grep -q lamp=off /tmp/watched");
    });
    guest.check(
        "the timer keeps a file for node_exporter, also with no daemon",
        || {
            site.running();
            guest.ok(&format!(
                "mkdir -p {COLLECTOR}; systemctl start dio8255-metrics.timer"
            ));
            let has = |sample| {
                login(
                    "outsider",
                    &format!("grep -qx \"{sample}\" {COLLECTOR}/dio8255.prom"),
                )
            };
            guest.await_ok(&has("dio8255_up 1"));
            let link = format!("stat -c '%i %z' {COLLECTOR}/dio8255.prom");
            let first_link = guest.ok(&link);
            guest.ok("systemctl stop dio8255");
            guest.await_ok(&has("dio8255_up 0"));
            guest.ok("systemctl start dio8255-metrics.service
                 systemctl stop dio8255-metrics.timer dio8255-metrics.service");
            assert_eq!(guest.ok(&link), first_link, "each run wrote to /var");
            assert_has(
                &guest.sh(&monitor("dio8255 health")).stdout,
                "CRITICAL: no daemon",
            );
            site.assert_moves(&[SAFE]);
        },
    );
}
