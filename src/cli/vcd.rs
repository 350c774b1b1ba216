//! Value change dumps (IEEE 1364), for `watch --vcd`.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use vcd::{IdCode, SimulationCommand, TimescaleUnit, Value, Writer};

use crate::error::{Error, Result};

/// The time resolution of a dump. sigrok makes a sample for every tick, so a finer resolution would
/// make long captures unreadable.
const TICK_NS: u64 = 1000;

struct Signal {
    /// One wire for each bit, lowest first. A vector cannot be used, because sigrok 0.5 stops
    /// reading when it meets one.
    wires: Vec<IdCode>,
    /// `None` while the value is not known.
    value: Option<u32>,
    changed: u64,
}

/// A dump in progress. Each call ends in one write, so the file is always valid.
pub(super) struct Vcd {
    file: File,
    path: PathBuf,
    signals: HashMap<String, Signal>,
    start_ns: u64,
    tick: u64,
    /// How long after its edge a change can arrive.
    delay_ns: u64,
    /// The changes that are not written yet because an earlier change could still arrive, in order
    /// of time.
    pending: VecDeque<(u64, String, Option<u32>)>,
}

impl Vcd {
    /// Starts a dump of `signals`, each a name, a width in bits and a first value if it has one.
    pub(super) fn create(
        path: impl AsRef<Path>,
        signals: &[(String, u8, Option<u32>)],
        start_ns: u64,
    ) -> Result<Self> {
        let path = path.as_ref();
        let mut dump = Self {
            file: File::create(path).map_err(|cause| failed(path, cause))?,
            path: path.to_owned(),
            signals: HashMap::new(),
            start_ns,
            tick: 0,
            delay_ns: 0,
            pending: VecDeque::new(),
        };
        let mut declared = HashMap::new();
        dump.append(|out| {
            out.version(concat!("dio8255 ", env!("CARGO_PKG_VERSION")))?;
            out.comment(&format!("time 0 is monotonic_ns {start_ns}"))?;
            out.timescale(1, TimescaleUnit::US)?;
            out.add_module("dio8255")?;
            let mut levels = Vec::new();
            for (name, width, value) in signals {
                if declared.contains_key(name) {
                    continue;
                }
                let mut wires = Vec::new();
                for bit in (0..*width.min(&32)).rev() {
                    let wire = out.add_wire(1, &reference(name, *width, bit))?;
                    wires.insert(0, wire);
                    levels.push((wire, level(*value, bit.into())));
                }
                let signal = Signal {
                    wires,
                    value: *value,
                    changed: 0,
                };
                declared.insert(name.clone(), signal);
            }
            out.upscope()?;
            out.enddefinitions()?;
            out.timestamp(0)?;
            out.begin(SimulationCommand::Dumpvars)?;
            for (wire, level) in levels {
                out.change_scalar(wire, level)?;
            }
            out.end()
        })?;
        dump.signals = declared;
        Ok(dump)
    }

    /// Allows for changes that arrive this long after their time, as those of a debounced line do.
    pub(super) fn expect_delay(&mut self, delay: Duration) {
        self.delay_ns = crate::time::duration::nanos(delay);
    }

    /// Records a new value, or that it is not known. A name that the header lacks, as after a reload,
    /// is left out.
    pub(super) fn change(
        &mut self,
        name: &str,
        value: Option<u32>,
        monotonic_ns: u64,
    ) -> Result<()> {
        let place = self
            .pending
            .partition_point(|pending| pending.0 <= monotonic_ns);
        self.pending
            .insert(place, (monotonic_ns, name.to_owned(), value));
        self.write_until(monotonic_ns.saturating_sub(self.delay_ns))
    }

    fn write_until(&mut self, until_ns: u64) -> Result<()> {
        for _ in 0..self
            .pending
            .partition_point(|pending| pending.0 <= until_ns)
        {
            if let Some((time, name, value)) = self.pending.pop_front() {
                self.write_change(&name, value, time)?;
            }
        }
        Ok(())
    }

    fn write_change(&mut self, name: &str, value: Option<u32>, monotonic_ns: u64) -> Result<()> {
        let (now, last) = (self.tick_at(monotonic_ns), self.tick);
        let Some(signal) = self.signals.get_mut(name).filter(|s| s.value != value) else {
            return Ok(());
        };
        // Time must not go backwards, and two edges of one signal in the same tick would cancel
        // each other.
        let tick = now.max(last).max(signal.changed + 1);
        let (old, wires) = (signal.value, signal.wires.clone());
        (signal.value, signal.changed, self.tick) = (value, tick, tick);
        self.append(|out| {
            if tick > last {
                out.timestamp(tick)?;
            }
            for (bit, wire) in wires.into_iter().enumerate() {
                if level(old, bit) != level(value, bit) {
                    out.change_scalar(wire, level(value, bit))?;
                }
            }
            Ok(())
        })
    }

    /// Marks the place where `count` events were lost.
    pub(super) fn lost(&mut self, count: u64) -> Result<()> {
        self.write_until(u64::MAX)?;
        self.append(|out| out.comment(&format!("lost {count} events")))
    }

    /// Ends the dump after its last change, which a viewer would otherwise not draw.
    pub(super) fn finish(mut self, end_ns: u64) -> Result<()> {
        self.write_until(u64::MAX)?;
        let tick = self.tick_at(end_ns).max(self.tick + 1);
        self.append(|out| out.timestamp(tick))
    }

    fn tick_at(&self, monotonic_ns: u64) -> u64 {
        monotonic_ns.saturating_sub(self.start_ns) / TICK_NS
    }

    fn append(
        &mut self,
        compose: impl FnOnce(&mut Writer<&mut Vec<u8>>) -> io::Result<()>,
    ) -> Result<()> {
        let mut text = Vec::new();
        compose(&mut Writer::new(&mut text))
            .and_then(|()| self.file.write_all(&text))
            .map_err(|cause| failed(&self.path, cause))
    }
}

fn level(value: Option<u32>, bit: usize) -> Value {
    value.map_or(Value::X, |value| Value::from(value >> bit & 1 == 1))
}

fn failed(path: &Path, cause: io::Error) -> Error {
    Error::io(format_args!("write {path:?}"), cause)
}

/// Returns a wire's name, in ASCII as IEEE 1364 requires. A space ends a name and `$` starts a
/// keyword, so neither may appear. Non-ASCII letters are written as their code points, so that
/// different names stay different.
fn reference(name: &str, width: u8, bit: u8) -> String {
    let spell = |letter: char| match letter {
        _ if letter.is_ascii_alphanumeric() || "-.:".contains(letter) => letter.to_string(),
        _ if letter.is_ascii() => "_".to_owned(),
        _ => format!("_u{:04x}_", u32::from(letter)),
    };
    let name: String = name.chars().map(spell).collect();
    match width {
        1 => name,
        _ => format!("{name}[{bit}]"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The wires' names, and the text after the header with line breaks as spaces.
    fn read(path: &Path) -> (Vec<String>, String) {
        let text = std::fs::read_to_string(path).unwrap();
        let (header, body) = text.split_once("$enddefinitions $end").unwrap();
        let wires = header.lines().filter(|line| line.contains("$var"));
        let name = |line: &str| line.split_whitespace().nth(4).unwrap().to_owned();
        let body: Vec<_> = body.split_whitespace().collect();
        (wires.map(name).collect(), body.join(" "))
    }

    #[test]
    fn a_number_is_a_wire_for_each_bit_and_only_its_changed_bits_are_written() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let signals = [("pump".into(), 1, Some(0)), ("speed".into(), 2, Some(0b10))];
        let mut dump = Vcd::create(file.path(), &signals, 1_000_000).unwrap();
        dump.change("pump", Some(1), 1_005_000).unwrap();
        dump.change("speed", Some(0b11), 1_005_000).unwrap();
        let (wires, body) = read(file.path());
        assert_eq!(wires, ["pump", "speed[1]", "speed[0]"]);
        assert_eq!(body, "#0 $dumpvars 0! 1\" 0# $end #5 1! 1#");
        dump.finish(1_009_000).unwrap();
        assert!(read(file.path()).1.ends_with("1# #9"));
    }

    #[test]
    fn edges_within_a_tick_or_out_of_order_all_show() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut dump = Vcd::create(file.path(), &[("a".into(), 1, Some(0))], 5000).unwrap();
        for (value, time) in [(1, 4000), (0, 9000), (1, 9001), (0, 7000)] {
            dump.change("a", Some(value), time).unwrap();
        }
        dump.lost(12).unwrap();
        dump.change("unknown", Some(1), 20_000).unwrap();
        dump.finish(0).unwrap();
        let edges = "#1 1! #4 0! #5 1! #6 0! $comment lost 12 events $end #7";
        assert_eq!(read(file.path()).1, format!("#0 $dumpvars 0! $end {edges}"));
    }

    #[test]
    fn a_debounced_edge_is_drawn_at_its_own_time_though_later_edges_arrive_first() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let signals = [("key".into(), 1, Some(0)), ("lamp".into(), 1, Some(0))];
        let mut dump = Vcd::create(file.path(), &signals, 0).unwrap();
        dump.expect_delay(Duration::from_micros(20));
        for (name, value, time) in [("lamp", 1, 15_000), ("key", 1, 10_000), ("lamp", 0, 90_000)] {
            dump.change(name, Some(value), time).unwrap();
        }
        dump.finish(0).unwrap();
        let body = read(file.path()).1;
        assert!(body.ends_with("#10 1! #15 1\" #90 0\" #91"), "{body}");
    }

    #[test]
    fn a_name_is_declared_once_and_cannot_break_the_header() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let signal = ("a $end\n".to_owned(), 1, Some(0));
        Vcd::create(file.path(), &[signal.clone(), signal], 0).unwrap();
        assert_eq!(read(file.path()).0, ["a__end_"]);
    }

    #[test]
    fn a_file_that_cannot_be_made_is_named() {
        let directory = tempfile::tempdir().unwrap();
        let error = Vcd::create(directory.path().join("no/x.vcd"), &[], 0).err();
        assert!(error.unwrap().to_string().contains("no/x.vcd"));
    }
}
