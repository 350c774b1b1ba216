//! Writes the events of a subscription to a waveform file.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::cli::vcd::Vcd;
use crate::config::PinName;
use crate::error::Result;
use crate::rpc::client::Session;
use crate::rpc::protocol::reply::Status;
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Notice, Value, Values, method};
use crate::time::duration::nanos;

/// How late the scan that ends a debounce time may be.
const LATE_SCAN: Duration = Duration::from_millis(100);

/// The waveform file of `watch --vcd`.
pub(super) struct Waveform {
    vcd: Vcd,
    /// The start time on the engine's clock and on this process's clock. On the mock, the engine's
    /// clock is not the machine's.
    start: (u64, Instant),
    /// The time of the latest event. The mock's clock can jump ahead of this process's.
    latest_ns: u64,
    /// Each signal's card, and the last value that the daemon sent for it.
    signals: BTreeMap<String, (String, Option<u32>)>,
    /// The signals whose card's fault has ended, and when each gets its last value back. The daemon
    /// sends only a value that differs, so that waits until such an event would have come.
    recovering: BTreeMap<String, u64>,
    /// How long after its edge an event can be sent.
    delay: Duration,
}

pub(super) fn layout(session: &mut Session) -> Result<Status> {
    session.call(method::Status(StatusParams::WITH_READINGS))
}

fn number(value: &Value) -> u32 {
    value.number().unwrap_or(0) as u32
}

/// The card of a line or of some pins. Pins that name no card are on the first.
fn card_of<'a>(name: &'a str, status: &'a Status) -> Option<&'a str> {
    let line = status.lines.iter().find(|line| line.name == name);
    let named = line.map(|line| &*line.card);
    let named = named.or_else(|| PinName::parse(name)?.card);
    named.or_else(|| Some(&*status.cards.first()?.name))
}

impl Waveform {
    /// Creates the file. `names` are the names that were asked for, and `first` has the values of
    /// those that could be read.
    pub(super) fn create(
        path: &Path,
        status: &Status,
        names: &[String],
        first: &Values,
    ) -> Result<Self> {
        let signal = |(name, value): &(String, Value)| {
            let line = status.lines.iter().find(|line| line.name == *name);
            let pins = || PinName::parse(name).map_or(1, |pin| pin.mask.count_ones() as u8);
            (
                name.clone(),
                line.map_or_else(pins, |line| line.width),
                Some(number(value)),
            )
        };
        // `Vcd::create` skips repeated names, so appending all the requested lines adds only those
        // that cannot be read yet.
        let asked = status
            .lines
            .iter()
            .filter(|line| names.is_empty() || names.contains(&line.name));
        let debounce = asked.clone().filter_map(|line| line.debounce);
        let debounce = debounce.map(|span| span.0).max();
        let unknown = asked.map(|line| (line.name.clone(), line.width, None));
        let signals: Vec<_> = first.0.iter().map(signal).chain(unknown).collect();
        let start = (status.info.monotonic_ns, Instant::now());
        let mut vcd = Vcd::create(path, &signals, start.0)?;
        let delay = debounce.unwrap_or_default() + LATE_SCAN;
        if debounce.is_some() {
            vcd.expect_delay(delay);
        }
        // Of repeated names, the map keeps the last.
        let signals = signals.into_iter().rev().map(|(name, _, value)| {
            let card = card_of(&name, status).unwrap_or_default().to_owned();
            (name, (card, value))
        });
        Ok(Self {
            vcd,
            start,
            latest_ns: 0,
            signals: signals.collect(),
            recovering: BTreeMap::new(),
            delay,
        })
    }

    pub(super) fn add(&mut self, notice: &Notice) -> Result<()> {
        match notice {
            Notice::Event(event) => {
                let (value, time) = (Some(number(&event.value)), event.monotonic_ns);
                self.latest_ns = self.latest_ns.max(time);
                self.recover_until(time)?;
                self.recovering.remove(&event.name);
                if let Some((_, last)) = self.signals.get_mut(&event.name) {
                    *last = value;
                }
                self.vcd.change(&event.name, value, time)
            }
            Notice::Fault { card, active, .. } => self.note_fault(card, *active),
            Notice::Lost { count } => self.vcd.lost(*count),
            _ => Ok(()),
        }
    }

    /// Makes a card's signals unknown when it has a fault, and starts their recovery when that ends.
    fn note_fault(&mut self, card: &str, active: bool) -> Result<()> {
        let now = self.now();
        self.recover_until(now)?;
        for (name, _) in self.signals.iter().filter(|(_, (its, _))| its == card) {
            if active {
                self.recovering.remove(name);
                self.vcd.change(name, None, now)?;
            } else {
                self.recovering
                    .insert(name.clone(), now + nanos(self.delay));
            }
        }
        Ok(())
    }

    fn recover_until(&mut self, until_ns: u64) -> Result<()> {
        for (name, &time) in self
            .recovering
            .iter()
            .filter(|(_, time)| **time <= until_ns)
        {
            self.vcd.change(name, self.signals[name].1, time)?;
        }
        self.recovering.retain(|_, time| *time > until_ns);
        Ok(())
    }

    fn now(&self) -> u64 {
        (self.start.0 + nanos(self.start.1.elapsed())).max(self.latest_ns)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        let now = self.now();
        self.recover_until(now)?;
        self.vcd.finish(now)
    }
}
