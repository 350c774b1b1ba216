//! `status` and `info`.

use std::collections::BTreeSet;

use super::clock::Schedule;
use super::controller::Controller;
use super::streams::Streams;
use super::{explain, faults};
use crate::config::{ById, CardId, Config, Encoding, Field, LineId, Pins, PortId, rule};
use crate::control::plant::{Reading, Stage};
use crate::error::{Result, bail};
use crate::rpc::protocol::Span;
use crate::rpc::protocol::reply::{
    CardStatus, ChipStatus, Info, LineStatus, PortStatus, Run, Status, StreamStatus, Timer,
    WatchdogStatus,
};
use crate::rpc::protocol::request::StatusParams;
use crate::time::Timestamp;

/// What each port reads; `None` for a stream's port, or one that cannot be read.
type Levels = ById<PortId, Option<u8>>;

fn millis(until: Timestamp, now: Timestamp) -> u64 {
    (until - now).as_nanos().div_ceil(1_000_000) as u64
}

pub(super) fn info(controller: &Controller) -> Info {
    let config = controller.config();
    Info {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        daemon: controller.plant.is_service().then(std::process::id),
        mock: controller.state_store.dir().mock,
        config: config.file().map(str::to_owned),
        revision: (controller.plant.is_service()).then_some(controller.configured.nanos()),
        addresses: config.cards.iter().map(|card| card.label()).collect(),
        monotonic_ns: controller.now().nanos(),
        faults: faults::all(controller),
    }
}

/// Reads each port that is asked for once, unless a stream owns it, and writes nothing.
pub(super) fn status(
    params: &StatusParams,
    controller: &mut Controller,
    schedule: &Schedule,
    streams: &Streams,
) -> Result<Status> {
    let (lines, ports) = asked_for(controller.config(), params)?;
    if params.explain && params.read == Some(false) {
        bail!(Usage, "`explain` has to read the inputs that the rules depend on"; "leave out `read`");
    } else if params.explain {
        explain::read_for(controller, &lines);
    }
    let levels = match params.read {
        Some(false) => controller.config().for_each_port(None),
        _ => read_levels(controller, ports),
    };
    let (config, now) = (controller.config(), controller.now());
    let cards = config
        .cards
        .ids()
        .map(|id| card(controller, id, &levels, schedule));
    let lines = (lines.into_iter()).map(|id| LineStatus {
        explanation: params.explain.then(|| explain::explain(controller, id)),
        ..line(controller, id, &levels, now)
    });
    Ok(Status {
        info: info(controller),
        cards: cards.collect(),
        lines: lines.collect(),
        timers: timers(controller, now),
        watchdogs: watchdogs(controller, now),
        streams: stream_statuses(config, streams),
    })
}

/// The lines to list, and the ports to read.
fn asked_for(config: &Config, params: &StatusParams) -> Result<(Vec<LineId>, Vec<PortId>)> {
    let Some(names) = &params.names else {
        return Ok((config.lines.ids().collect(), config.ports().collect()));
    };
    let (mut lines, mut ports) = (BTreeSet::new(), BTreeSet::new());
    for name in names {
        let Some(line) = config.target(name)?.line else {
            bail!(Name, "{name} is not a line's name"; "use `get` for pins and ports");
        };
        lines.insert(line);
        ports.extend(config.lines[line].pins.ports());
    }
    Ok((Vec::from_iter(lines), Vec::from_iter(ports)))
}

fn read_levels(controller: &mut Controller, mut ports: Vec<PortId>) -> Levels {
    let config = controller.config().clone();
    let owned = |port: PortId| config.streams.iter().any(|s| s.chip.port(s.port) == port);
    ports.retain(|&port| !owned(port));
    let reads = controller.sense_for_client(&ports);
    let mut levels = config.for_each_port(None);
    let (chips, faults) = (&controller.state().chips, &controller.state().faults);
    for (port, read) in ports.into_iter().zip(reads) {
        let blind = Field::new(port, chips.driven(port) & !chips.pins_to_verify(port));
        let level = read
            .ok()
            .map(|byte| blind.at(chips.latches[port]).onto(byte));
        // All ones from a card that seems to be missing are not real levels.
        levels[port] = level.filter(|&b| b != 0xff || faults.floating(&config, port).is_none());
    }
    levels
}

fn card(controller: &Controller, id: CardId, levels: &Levels, schedule: &Schedule) -> CardStatus {
    let (card, cards) = (&controller.config().cards[id], &controller.cards);
    let chips = card.chips.iter().map(|&chip| {
        let mode = controller.state().chips.mode(chip);
        let ports = chip.ports().map(|port| PortStatus {
            levels: levels[port],
            outputs: mode.outputs(port.letter()),
            inputs: mode.inputs(port.letter()),
        });
        ChipStatus {
            word: mode.word(),
            ports: ports.into(),
        }
    });
    let is_low = |port| levels[port].is_some_and(|byte| byte != 0xff);
    let fresh_and_low = controller.stage(id) == Stage::Fresh && card.ports().any(is_low);
    let recent = schedule.recent_scans(id, controller.now());
    CardStatus {
        name: card.name.clone(),
        model: card.spec.model().to_owned(),
        address: match controller.state_store.dir().mock {
            true => card.spec.address().map(|address| address.to_string()),
            false => cards.address(id).ok().map(str::to_owned),
        },
        backend: cards.if_open(id).map(|card| card.backend_name().to_owned()),
        set_up: controller.stage(id) == Stage::Ready,
        answered: controller.has_answered(id) || fresh_and_low,
        poll: Span(card.poll),
        irq: cards.interrupt(id).state().to_owned(),
        interrupts: cards.interrupt(id).count(),
        overruns: schedule.missed_scans(id),
        recent_scans: recent.due,
        recent_overruns: recent.missed,
        chips: chips.collect(),
    }
}

fn line(controller: &Controller, id: LineId, levels: &Levels, now: Timestamp) -> LineStatus {
    let (config, plant) = (controller.config(), &controller.plant);
    let (line, target) = (&config.lines[id], config.line_target(id));
    let (first, readable) = (
        line.pins.first(),
        line.pins.ports().all(|p| levels[p].is_some()),
    );
    let chip = &config.chips[first.chip()];
    let at_pins = readable.then(|| line.decode(|port| levels[port].unwrap_or(0)));
    // An output shows the level at its pin, so that the stored value cannot hide a fault.
    let latched = plant.state().latched_value(id);
    let value = match plant.is_filtered(&target) {
        true if latched.is_some() => latched.filter(|_| readable),
        true => match plant.reading(&target, now) {
            Reading::Known(value) => Some(value),
            // A digit above 9 is debounced like any other level: it remains until another value has
            // been stable.
            Reading::Unreadable if line.encoding == Encoding::Bcd => None,
            _ => at_pins,
        },
        false => at_pins,
    };
    let value = value.filter(|&value| target.is_readable(value));
    let is_number = line.pins.width() > 1;
    let since_boot = plant.state().total_since_boot(id, now);
    let total = plant.state().lifetime_total(id, since_boot);
    let usage = total.filter(|_| line.is_metered());
    LineStatus {
        name: line.name.to_string(),
        card: config.cards[chip.card].name.clone(),
        chip: chip.index,
        pin: pin_names(config, &line.pins),
        port: first.letter().index() as u8,
        bit: first.shift(),
        width: line.pins.width(),
        direction: if line.output { "output" } else { "input" }.to_owned(),
        active_low: line.active_low,
        debounce: (!line.debounce.is_zero()).then_some(Span(line.debounce)),
        heartbeat: line.heartbeat.is_some(),
        feedback: rule::feedback(&line.rules).map(|f| config.lines[f.input].name.to_string()),
        tripped: line.output && plant.state().trips.contains(&id),
        latch: line.latch.map(|value| target.show(value)),
        latched: latched.is_some(),
        runs: line
            .pins
            .has_several_runs()
            .then(|| runs(config, &line.pins)),
        encoding: is_number.then(|| line.encoding.name().to_owned()),
        max: is_number.then(|| target.most().into()),
        description: line.labels.description.clone(),
        device_class: line.labels.device_class.clone(),
        unit: line.labels.unit.clone(),
        scale: line.labels.scale,
        value: value.map(|value| target.show(value)),
        persist: line.persist,
        count: total
            .filter(|_| line.count.is_some())
            .map(|total| total.count),
        starts: usage.map(|usage| usage.starts),
        on_time_ms: usage.map(|usage| usage.on_time.as_millis() as u64),
        count_since_boot: line.count.map(|_| since_boot.count),
        starts_since_boot: line.is_metered().then_some(since_boot.starts),
        on_time_since_boot_ms: (line.is_metered()).then_some(since_boot.on_time.as_millis() as u64),
        explanation: None,
    }
}

/// A line's runs of pins, separated by commas. If the line spans several chips, each run after the
/// first is prefixed with its chip.
fn pin_names(config: &Config, pins: &Pins) -> String {
    let first = pins.first();
    if pins.fields().all(|run| run.chip() == first.chip()) {
        return pins.to_string();
    }
    let name = |run: Field| format!(",{}.{run}", config.chips[run.chip()].index);
    first.to_string() + &pins.fields().skip(1).map(name).collect::<String>()
}

fn runs(config: &Config, pins: &Pins) -> Vec<Run> {
    let runs = pins.fields().map(|run| Run {
        chip: config.chips[run.chip()].index,
        port: run.letter().index() as u8,
        bit: run.shift(),
        width: run.width(),
    });
    runs.collect()
}

fn timers(controller: &Controller, now: Timestamp) -> Vec<Timer> {
    let name = |output| controller.config().output_target(output).label.to_string();
    let timers = controller.plant.timers(now, crate::time::monotonic());
    let timers = timers.into_iter().map(|timer| Timer {
        kind: timer.kind.to_owned(),
        names: timer.outputs.into_iter().map(name).collect(),
        remaining_ms: timer.until.map(|until| millis(until, now)),
        orphaned: timer.orphaned,
    });
    timers.collect()
}

fn watchdogs(controller: &Controller, now: Timestamp) -> Vec<WatchdogStatus> {
    let (config, state) = (controller.config(), controller.state());
    let name = |&line: &LineId| config.lines[line].name.to_string();
    let watchdogs = config
        .watchdogs
        .entries()
        .map(|(id, watchdog)| WatchdogStatus {
            name: watchdog.name.clone(),
            lines: watchdog.lines.iter().map(name).collect(),
            tripped: state.watchdogs[id].tripped,
            remaining_ms: state.watchdog_deadline(id).map(|at| millis(at, now)),
        });
    watchdogs.collect()
}

fn stream_statuses(config: &Config, streams: &Streams) -> Vec<StreamStatus> {
    let statuses = config.streams.iter().map(|stream| {
        let (chip, totals) = (&config.chips[stream.chip], streams.totals(&stream.name));
        let direction = match (stream.input, stream.output) {
            (Some(_), Some(_)) => "bidirectional",
            (Some(_), None) => "input",
            (None, _) => "output",
        };
        StreamStatus {
            name: stream.name.clone(),
            card: config.cards[chip.card].name.clone(),
            chip: chip.index,
            port: stream.port.to_string(),
            direction: direction.to_owned(),
            sent: totals.sent,
            received: totals.received,
        }
    });
    statuses.collect()
}
