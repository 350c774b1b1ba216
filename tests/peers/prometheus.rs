//! `metrics`, as Debian's promtool and node_exporter take it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::common::{Job, Rig, assert_mentions, eventually};

const PLANT: &str = r#"
card."стойка" = { model = "pci-dio24" }
stream.printer = { port = "A", direction = "output" }
watchdog.control = { lines = ["泵"], timeout = "1h" }

[line]
"泵" = { pin = "B0", direction = "output", persist = true, description = "The \"old\" pump, C:\\ {a=\"b\"} # مضخة", feedback = { line = "aux", within = "1h" } }
aux = { pin = "C0", direction = "input", active_low = true }
"zähler" = { pin = "C1", direction = "input", count = "rising", device_class = "water", unit = "m³", scale = 0.001 }
"#;

#[test]
fn promtool_finds_nothing_wrong_with_or_without_a_daemon() {
    let mut rig = Rig::new(PLANT);
    let check = "dio8255 metrics >page; promtool check metrics <page 2>&1; grep -c '^# TYPE' page";
    assert_eq!(rig.shell(check).finish().ok(), "2");
    rig.serve();
    assert_eq!(rig.shell(check).finish().ok(), "21");
}

#[test]
fn node_exporter_serves_the_file() {
    let rig = Rig::served(PLANT);
    rig.ok("set 泵=on");
    // The unit links the file into the collector's directory in the same way.
    let link =
        "mkdir collector; dio8255 metrics --output page; ln -s ../page collector/dio8255.prom";
    rig.shell(link).finish().ok();
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let _exporter = Job::start(rig.program("prometheus-node-exporter").args([
        &format!("--web.listen-address={address}"),
        "--collector.disable-defaults",
        "--collector.textfile",
        "--collector.textfile.directory=collector",
    ]));
    let mut stream = eventually("node_exporter", || TcpStream::connect(address).ok());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut page = String::new();
    stream.read_to_string(&mut page).unwrap();
    assert_mentions(
        &page,
        &[
            "\nnode_textfile_scrape_error 0\n",
            "\ndio8255_up 1\n",
            "\ndio8255_line_value{line=\"泵\"} 1\n",
            r#"description="The \"old\" pump, C:\\ {a=\"b\"} # مضخة""#,
        ],
    );
}
