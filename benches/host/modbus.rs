//! A coil write through the bridge and the daemon, beside libmodbus's own server.

use std::env;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::machine::{Machine, Placement, Process};
use crate::plant::Plant;
use crate::stats::{Samples, rounds};
use crate::table::{Row, Target, Unit};

/// The two servers take turns, so that a drift of the machine reaches both.
const ROUNDS: usize = 20;
const TRIPS: usize = 1000;

/// Function 5 for coil 0, on and then off. The response to each is its echo.
const WRITES: [[u8; 12]; 2] = [
    [0, 1, 0, 0, 0, 6, 1, 5, 0, 0, 0xff, 0],
    [0, 2, 0, 0, 0, 6, 1, 5, 0, 0, 0, 0],
];

pub fn rows(machine: &Machine) -> Vec<Row> {
    let placements = [Placement::OneCore, Placement::TwoCores];
    let both = |lines| placements.map(|placement| row(machine, lines, placement));
    [16, 192].into_iter().flat_map(both).collect()
}

/// A server, and the one master that talks to both kinds alike.
struct Master {
    stream: TcpStream,
    _server: Process,
}

impl Master {
    fn of(command: &mut Command) -> Self {
        let mut server = Process::start(command.stderr(Stdio::piped()));
        let mut line = String::new();
        let log = server.0.stderr.as_mut().unwrap();
        BufReader::new(log).read_line(&mut line).unwrap();
        let address = (line.split_once("listening on ")).and_then(|(_, rest)| rest.split_once(','));
        let (address, _) = address.unwrap_or_else(|| panic!("no server: {line}"));
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        Self {
            stream,
            _server: server,
        }
    }

    fn blink(&mut self, samples: &mut Samples) {
        for write in WRITES.iter().cycle().take(TRIPS) {
            let mut response = [0; 260];
            let mut length = 0;
            samples.time(|| {
                self.stream.write_all(write).unwrap();
                length = self.stream.read(&mut response).unwrap();
            });
            assert_eq!(response[..length], *write);
        }
    }
}

fn row(machine: &Machine, lines: usize, placement: Placement) -> Row {
    let libmodbus = env::var_os("LIBMODBUS_SERVER").expect("run this with benches/run");
    let plant = Plant::new(lines / 2, lines / 2);
    machine.pin_server();
    let daemon = plant.serve();
    let bridge = "bridge modbus --listen 0 --write --order rack0,rack1".split(' ');
    let mut bridge = Master::of(plant.client_command().args(bridge));
    let mut reference = Master::of(&mut Command::new(libmodbus));
    machine.pin_client(placement);

    let (mut ours, mut theirs) = (Samples::default(), Samples::default());
    for _ in rounds(ROUNDS) {
        bridge.blink(&mut ours);
        reference.blink(&mut theirs);
    }
    let moves = plant.take_history().into_iter().filter(|c| c.pin == 0);
    assert!(moves.count() >= TRIPS, "the pin did not follow");
    daemon.stop(ours.count());
    Row {
        work: format!(
            "Modbus coil write, median, {lines} lines, {}",
            placement.name()
        ),
        unit: Unit::Nanoseconds,
        ours: ours.median(),
        beside: "libmodbus's server",
        theirs: theirs.median(),
        target: Target::AtMost(3.0),
    }
}
