//! The `sim` command, which simulates the equipment that is wired to the mock's connector.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde_json::json;

use super::options::values;
use super::signals::Signals;
use super::{Options, output, stream};
use crate::chip::Direction;
use crate::control::engine::sim::Sim;
use crate::error::{Result, bail, error};
use crate::mock::{Coupling, Variant};
use crate::rpc::client::{Session, Socket};
use crate::rpc::protocol::reply::Done;
use crate::rpc::protocol::request::{Advance, DriveInputs, Nothing};
use crate::rpc::protocol::{Access, MAX_CHUNK, Span, method};
use crate::time::duration;

/// How long the simulated peripheral sleeps while its queue is full or empty.
const PAUSE: Duration = Duration::from_millis(1);
/// The name of a chip with no variant.
const IDEAL: &str = "ideal";
const MAX_TRACE: u64 = 64 << 20;

/// Simulate the mock's surroundings: drive inputs, measure pins, cause faults
///
/// This command implies --mock, and works whether or not a daemon is running.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 sim drive in1=on
  dio8255 sim pins A
  dio8255 sim advance 20min")]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Drive inputs, which otherwise rest high
    ///
    /// The inputs change together. When the command returns, a daemon that polls every 10 ms or
    /// faster has seen the new levels.
    #[command(
        after_help = "Examples:\n  dio8255 sim drive in1=on B7=low\n  dio8255 sim drive in1=on --for 2ms"
    )]
    Drive {
        /// Input lines, pins or ports, and their values
        #[arg(value_name = "NAME=VALUE", required = true)]
        values: Vec<String>,
        /// Advance the mock's clock by exactly this much, and then drive the inputs back. This
        /// needs the daemon
        #[arg(long = "for", value_name = "DURATION", value_parser = duration::parse)]
        duration: Option<Duration>,
    },
    /// Measure pins as a meter would, without a bus cycle
    #[command(after_help = "Examples:\n  dio8255 sim pins\n  dio8255 sim pins relay1 A0")]
    Pins {
        /// Lines, pins or ports [default: every port]
        #[arg(value_name = "NAME")]
        names: Vec<String>,
    },
    /// Show the latest bus cycles
    #[command(after_help = "Examples:\n  dio8255 sim log --clear")]
    Log {
        /// Clear the list after showing it
        #[arg(long)]
        clear: bool,
    },
    /// Show the latest pin changes, with their monotonic times in nanoseconds
    #[command(after_help = "Examples:\n  dio8255 sim history")]
    History {
        /// Clear the list after showing it
        #[arg(long)]
        clear: bool,
    },
    /// Wire an output to an input, until that input is next driven
    ///
    /// The wire copies the pin's level, regardless of `active_low`. The input takes its first level
    /// immediately. `sim advance` stops at each delayed edge, so that the rules see the edge at the
    /// right time.
    #[command(
        after_help = "Examples:\n  dio8255 sim wire relay1 in1\n  dio8255 sim wire relay2 in2 --invert --delay 50ms"
    )]
    Wire {
        /// The line or pin that drives
        output: String,
        /// The line or pin that follows
        input: String,
        /// Make the input high while the output is low, and low while it is high
        #[arg(long)]
        invert: bool,
        /// Delay the input by this much on the mock's clock, and ignore shorter pulses, as a
        /// contactor does
        #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
        delay: Option<Duration>,
    },
    /// Advance the mock's clock, firing timers in order
    #[command(after_help = "Examples:\n  dio8255 sim advance 20min")]
    Advance {
        /// How far to advance the clock
        #[arg(value_parser = duration::parse)]
        duration: Duration,
    },
    /// Reset the chips without telling the driver, as a suspend does
    #[command(after_help = "Examples:\n  dio8255 sim reset")]
    Reset,
    /// Reset the chips and discard the state file, as a reboot does
    #[command(after_help = "Examples:\n  dio8255 sim reboot")]
    Reboot,
    /// Simulate a missing card or a stuck pin, or clear all faults
    #[command(after_help = "Examples:
  dio8255 sim fault absent
  dio8255 sim fault stuck A0=high
  dio8255 sim fault none")]
    Fault {
        /// The kind of fault
        #[arg(value_parser = ["absent", "stuck", "none"])]
        kind: String,
        /// For absent, the cards [default: all]; for stuck, PIN=LEVEL
        #[arg(value_name = "CARD|PIN=LEVEL")]
        targets: Vec<String>,
    },
    /// Set or show the ways in which the chips differ from the datasheet, as real ones do
    ///
    /// The given variants replace those that the chips had, and survive `sim reboot`.
    #[command(after_help = "Variants:
  reads-latch    An output reads back its latch, so a stuck pin does not show
  keeps-port-b   A mode write does not clear port B
  control-noise  The control register reads as no fixed value
  reads-mode     The control register reads back the mode word, as on an 82C55A
  late-intr      A strobed output raises no INTR before its first acknowledge
  false-ibf      A strobed input has IBF high after a mode write
  bus-hold       A pin of port A stays low when it is released, as with too weak a pull-up
  ideal          None of these

Examples:
  dio8255 sim chip reads-latch keeps-port-b
  dio8255 sim chip ideal --only rack
  dio8255 sim chip")]
    Chip {
        /// The variants to set [default: show the current ones]
        #[arg(value_name = "VARIANT", value_parser = variant_names(), hide_possible_values = true)]
        variants: Vec<String>,
        /// Act only on this card. May be repeated [default: all]
        #[arg(long, value_name = "CARD")]
        only: Vec<String>,
    },
    /// Act as the peripheral of an input stream: strobe in the bytes of standard input
    ///
    /// The command returns once the last byte is in the peripheral's 64 KiB queue.
    #[command(after_help = "Examples:\n  printf hello | dio8255 sim feed keyboard")]
    Feed {
        /// The NAME of a [stream.NAME] table
        stream: String,
    },
    /// Act as the peripheral of an output stream: acknowledge its bytes, and print them
    #[command(after_help = "Examples:\n  dio8255 sim drain printer --count 5")]
    Drain {
        /// The NAME of a [stream.NAME] table
        stream: String,
        /// Stop after this many bytes
        #[arg(long, value_name = "N", value_parser = crate::rpc::protocol::number::argument)]
        count: Option<u64>,
        /// Give up, with exit status 1, if no byte arrives for this long
        #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
        timeout: Option<Duration>,
    },
    /// Replay trace files, each on a fresh chip, and exit 1 on a mismatch
    #[command(after_help = "Examples:\n  dio8255 sim replay mode1.trace")]
    Replay {
        /// The trace files
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
    },
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    let open = || Sim::open(&options.dir()?, &options.choice());
    let connect = || {
        options.connect_as(
            options.choice(),
            false,
            Access::Write,
            super::options::TIMEOUT,
        )
    };
    match args.action {
        Action::Drive {
            values: given,
            duration,
        } => match (values(&given)?, duration.map(Span)) {
            (values, None) => open()?.drive(&values)?,
            (values, duration) => {
                return connect()?
                    .call(method::SimDrive(DriveInputs { values, duration }))
                    .map(|Done {}| 0);
            }
        },
        Action::Wire {
            output,
            input,
            invert,
            delay,
        } => {
            let delay = delay.unwrap_or_default();
            open()?.wire(&output, &input, Coupling { invert, delay })?;
        }
        Action::Reset => open()?.world.reset()?,
        Action::Fault { kind, targets } => match (kind.as_str(), targets.is_empty()) {
            ("absent", _) => open()?.remove(&targets)?,
            ("stuck", false) => open()?.stick(&values(&targets)?)?,
            ("none", true) => open()?.world.clear_faults()?,
            _ => bail!(
                Usage,
                "write `absent [CARD…]`, `stuck PIN=LEVEL…` or `none`"
            ),
        },
        Action::Chip { variants, only } if variants.is_empty() => {
            return show_variants(&open()?, &only, options.json).map(|()| 0);
        }
        Action::Chip { variants, only } => set_variants(&open()?, &only, &variants)?,
        Action::Advance { duration } => {
            let duration = Span(duration);
            return connect()?
                .call(method::SimAdvance(Advance { duration }))
                .map(|Done {}| 0);
        }
        Action::Reboot => {
            return connect()?
                .call(method::SimReboot(Nothing {}))
                .map(|Done {}| 0);
        }
        Action::Pins { names } => {
            return output::values(&open()?.pins(&names)?.values, options.json).map(|()| 0);
        }
        Action::Log { clear } => return log(&open()?, clear, options.json).map(|()| 0),
        Action::History { clear } => return history(&open()?, clear, options.json).map(|()| 0),
        Action::Feed { stream } => return feed(&open()?, &stream).map(|()| 0),
        Action::Drain {
            stream,
            count,
            timeout,
        } => return drain(&open()?, &stream, count, timeout),
        Action::Replay { files } => return replay(&files, options.json),
    }
    // Wait until a running daemon has seen the change, so that users' tests do not race with its
    // polling. The command still succeeds if the daemon refuses or does not respond.
    if let Ok(Some(socket)) = Socket::try_connect(&options.socket()?, Access::Write) {
        let request = method::SimAdvance(Advance {
            duration: Span(Duration::ZERO),
        });
        let _ = Session::new(socket).call_within(request, Some(Duration::from_secs(2)));
    }
    Ok(0)
}

fn variant_names() -> Vec<&'static str> {
    let names = Variant::ALL.iter().map(|variant| variant.name());
    names.chain([IDEAL]).collect()
}

fn set_variants(sim: &Sim, cards: &[String], names: &[String]) -> Result<()> {
    let is_named = |wanted: &str| names.iter().any(|name| name == wanted);
    let mut variants = Variant::ALL.to_vec();
    variants.retain(|variant| is_named(variant.name()));
    if is_named(IDEAL) && !variants.is_empty() {
        bail!(Usage, "an ideal chip has no variant"; "give either `{IDEAL}` or the variants");
    }
    let cards = sim.cards(cards)?;
    cards
        .iter()
        .try_for_each(|(_, card)| card.set_variants(&variants))
}

fn show_variants(sim: &Sim, cards: &[String], as_json: bool) -> Result<()> {
    sim.cards(cards)?.iter().try_for_each(|(name, card)| {
        let variants: Vec<_> = card.variants()?.into_iter().map(Variant::name).collect();
        match as_json {
            true => output::json(&json!({ "card": name, "variants": variants })),
            false if variants.is_empty() => output::line(format_args!("{name} {IDEAL}")),
            false => output::line(format_args!("{name} {}", variants.join(" "))),
        }
    })
}

fn log(sim: &Sim, clear: bool, as_json: bool) -> Result<()> {
    output::lines(sim.world.log(clear)?.iter().filter_map(|cycle| {
        let access = if cycle.write { "write" } else { "read" };
        let register = ["a", "b", "c", "ctl"][usize::from(cycle.register & 3)];
        let register = format!("{}{register}", sim.prefix(&cycle.card, cycle.chip)?);
        Some(match as_json {
            true => {
                json!({ "access": access, "register": register, "value": cycle.byte }).to_string()
            }
            false => format!("{access} {register} {:#04x}", cycle.byte),
        })
    }))
}

fn history(sim: &Sim, clear: bool, as_json: bool) -> Result<()> {
    output::lines(sim.world.history(clear)?.iter().filter_map(|change| {
        let pin = format!(
            "{}{}{}",
            sim.prefix(&change.card, change.chip)?,
            change.port,
            change.bit
        );
        let (time, level) = (change.monotonic_ns, u8::from(change.high));
        Some(match as_json {
            true => json!({ "monotonic_ns": time, "pin": pin, "value": level }).to_string(),
            false => format!("{time} {pin}={level}"),
        })
    }))
}

fn feed(sim: &Sim, name: &str) -> Result<()> {
    let (card, chip, handshake) = sim.peripheral(name, Direction::Input)?;
    let mut buffer = vec![0; MAX_CHUNK];
    while let count @ 1.. = stream::read_input(&mut buffer)? {
        let mut rest = &buffer[..count];
        loop {
            rest = &rest[card.feed(chip, handshake, rest)?..];
            if rest.is_empty() {
                break;
            }
            std::thread::sleep(PAUSE);
        }
    }
    Ok(())
}

fn drain(sim: &Sim, name: &str, count: Option<u64>, timeout: Option<Duration>) -> Result<u8> {
    let (card, chip, handshake) = sim.peripheral(name, Direction::Output)?;
    let signals = Signals::while_printing()?;
    let (mut buffer, mut left, mut last) = (
        vec![0; MAX_CHUNK],
        count.unwrap_or(u64::MAX),
        Instant::now(),
    );
    let mut wake = None;
    let mut pump = || {
        while left > 0 && wake.is_none() {
            let room = left.min(MAX_CHUNK as u64) as usize;
            let taken = card.drain(chip, handshake, &mut buffer[..room], left)?;
            left -= taken as u64;
            if taken > 0 {
                wake = stream::deliver(&buffer[..taken], &signals)?;
                last = Instant::now();
            } else if timeout.is_some_and(|timeout| last.elapsed() >= timeout) {
                bail!(Timeout, "timed out: {name} gave no more bytes");
            }
            wake = wake
                .or_else(|| signals.wait(Some(if taken == 0 { PAUSE } else { Duration::ZERO })));
        }
        Ok(())
    };
    let outcome = pump();
    // The peripheral stops acknowledging bytes when the command ends.
    card.drain(chip, handshake, &mut [], 0)?;
    outcome.map(|()| wake.map_or(0, |wake| wake.finish()))
}

fn replay(files: &[PathBuf], as_json: bool) -> Result<u8> {
    let (mut steps, mut mismatches) = (0, 0);
    for path in files {
        let file = super::logging::Printable(path.display()).to_string();
        let replay = crate::mock::replay(&read_trace(path)?).map_err(|error| error.about(&file))?;
        steps += replay.steps;
        mismatches += replay.mismatches.len();
        output::lines(replay.mismatches.iter().map(|m| match as_json {
            true => {
                json!({ "file": file, "line": m.line, "step": m.step, "got": m.got }).to_string()
            }
            false => format!(
                "{file}:{}: {}: got {:#04x}",
                m.line,
                super::logging::Printable(&m.step),
                m.got
            ),
        }))?;
    }
    let files = files.len();
    match as_json {
        true => output::json(&json!({ "files": files, "steps": steps, "mismatches": mismatches }))?,
        false => output::line(format_args!(
            "{files} files, {steps} steps, {mismatches} mismatches"
        ))?,
    }
    Ok((mismatches > 0).into())
}

fn read_trace(path: &Path) -> Result<String> {
    let mut text = String::new();
    let read =
        std::fs::File::open(path).and_then(|f| f.take(MAX_TRACE + 1).read_to_string(&mut text));
    match read.map_err(|cause| error!(Usage, "cannot read the trace {path:?}: {cause}"))? as u64 {
        ..=MAX_TRACE => Ok(text),
        _ => bail!(Usage, "the trace {path:?} is larger than 64 MiB"; "split it"),
    }
}
