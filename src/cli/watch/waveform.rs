//! Writes the events of a subscription to a waveform file.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::cli::vcd::Vcd;
use crate::config::PinName;
use crate::error::Result;
use crate::rpc::client::Session;
use crate::rpc::protocol::reply::Status;
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Notice, Value, Values, method};

/// How late the scan that ends a debounce time may be.
const LATE_SCAN: Duration = Duration::from_millis(100);

/// The waveform file of `watch --vcd`.
pub(super) struct Waveform {
    vcd: Vcd,
    /// The start time on the engine's clock and on this process's clock. On the mock, the engine's
    /// clock is not the machine's.
    start: (u64, Instant),
}

pub(super) fn layout(session: &mut Session) -> Result<Status> {
    session.call(method::Status(StatusParams::WITH_READINGS))
}

fn number(value: &Value) -> u32 {
    value.number().unwrap_or(0) as u32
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
        if let Some(debounce) = debounce {
            vcd.expect_delay(debounce + LATE_SCAN);
        }
        Ok(Self { vcd, start })
    }

    pub(super) fn add(&mut self, notice: &Notice) -> Result<()> {
        match notice {
            Notice::Event(event) => {
                self.vcd
                    .change(&event.name, number(&event.value), event.monotonic_ns)
            }
            Notice::Lost { count } => self.vcd.lost(*count),
            _ => Ok(()),
        }
    }

    pub(super) fn finish(self) -> Result<()> {
        self.vcd
            .finish(self.start.0 + crate::time::duration::nanos(self.start.1.elapsed()))
    }
}
