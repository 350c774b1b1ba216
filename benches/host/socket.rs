//! `set` on the socket, beside a bare echo.

use crate::client::Exchange;
use crate::machine::{Machine, Placement};
use crate::plant::{Plant, line};
use crate::reference::start_echo;
use crate::stats::{Samples, rounds};
use crate::table::{Row, Target, Unit};

/// The daemon and the echo take turns, so that a drift of the machine reaches both.
const ROUNDS: usize = 40;
const TRIPS: usize = 2000;

pub fn round_trip(machine: &Machine) -> Vec<Row> {
    let placements = [Placement::OneCore, Placement::TwoCores];
    placements.map(|placement| row(machine, placement)).into()
}

fn row(machine: &Machine, placement: Placement) -> Row {
    let plant = Plant::small();
    machine.pin_server();
    let (daemon, (_echo, mut echo)) = (plant.serve(), start_echo());
    machine.pin_client(placement);
    let mut client = daemon.connect();
    let sets = [true, false].map(|on| Exchange::set(&line(0), on));
    let echoes = sets.each_ref().map(Exchange::echoed);

    let (mut ours, mut theirs) = (Samples::default(), Samples::default());
    for _ in rounds(ROUNDS) {
        for set in sets.iter().cycle().take(TRIPS) {
            ours.time(|| client.exchange(set));
        }
        for set in echoes.iter().cycle().take(TRIPS) {
            theirs.time(|| echo.exchange(set));
        }
    }
    let moves = plant.take_history().into_iter().filter(|c| c.pin == 0);
    assert!(moves.count() >= TRIPS, "the pin did not follow");
    daemon.stop(ours.count());
    Row {
        work: format!("Socket `set`, median round trip, {}", placement.name()),
        unit: Unit::Nanoseconds,
        ours: ours.median(),
        beside: "bare echo",
        theirs: theirs.median(),
        target: Target::AtMost(2.0),
    }
}
