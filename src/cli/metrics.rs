//! The `metrics` command, which prints Prometheus's text format, version 0.0.4.

use std::fmt::Display;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::health_check::{HealthCheck, Verdict};
use super::{Options, output};
use crate::error::{Error, Result, bail};
use crate::rpc::protocol::reply::{CardStatus, LineStatus, Status, StreamStatus};

/// Print the lines, totals, faults and trips for Prometheus
///
/// The command queries the daemon, and needs only the group dio8255-read. If the daemon is not
/// running or not responding, it prints `dio8255_up 0`, and still exits 0.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 metrics
  dio8255 metrics --output /var/lib/prometheus/node-exporter/dio8255.prom")]
pub(super) struct Args {
    /// Write to this file, and replace it atomically, as node_exporter's textfile collector
    /// requires
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    if options.json {
        bail!(Usage, "metrics has no JSON form"; "use `dio8255 status --json`");
    }
    // Write the output even if the check fails, so that stale figures do not go on reporting a
    // healthy system.
    let health_check = HealthCheck::make(options);
    let text = compose(health_check.as_ref().ok());
    match &args.output {
        Some(path) => replace(path, &text)
            .map_err(|cause| Error::io(format_args!("write {}", path.display()), cause))?,
        None => output::bytes(text.as_bytes())?,
    }
    health_check.map(|_| 0)
}

fn replace(path: &Path, text: &str) -> io::Result<()> {
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("it is not a plain file"));
    }
    // The collector reads only files whose names end in .prom, so it ignores the temporary file.
    let folder = std::path::absolute(path)?.with_file_name("");
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft
        .as_file()
        .set_permissions(Permissions::from_mode(0o644))?;
    Ok(draft.persist(path).map(drop)?)
}

type Labels<'a> = Vec<(&'static str, &'a str)>;

/// The metrics text that is being built.
#[derive(Default)]
struct Page(String);

impl Page {
    /// Adds a metric family. A name that ends in `_total` is a counter, and any other is a gauge.
    fn family<'a, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, V)>,
    ) {
        let sample = |(labels, value)| format!("dio8255_{name}{} {value}\n", braces(labels));
        let samples: String = samples.into_iter().map(sample).collect();
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        if !samples.is_empty() {
            self.0 +=
                &format!("# HELP dio8255_{name} {help}\n# TYPE dio8255_{name} {kind}\n{samples}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(Vec::new(), value)]);
    }
}

fn braces(labels: Labels<'_>) -> String {
    let label = |(name, text): (&str, &str)| {
        let text = text
            .replace('\\', r"\\")
            .replace('"', "\\\"")
            .replace('\n', r"\n");
        format!("{name}=\"{text}\"")
    };
    match labels.is_empty() {
        true => String::new(),
        false => format!(
            "{{{}}}",
            Vec::from_iter(labels.into_iter().map(label)).join(",")
        ),
    }
}

fn compose(health_check: Option<&HealthCheck>) -> String {
    let mut page = Page::default();
    let is_up = matches!(health_check, Some(HealthCheck::Up { .. }));
    page.single("up", "Whether the daemon answers.", u8::from(is_up));
    let verdict = health_check.map_or(Verdict::Unknown, HealthCheck::verdict);
    page.single(
        "health",
        "0 well, 1 warning, 2 critical, 3 unknown.",
        verdict as u8,
    );
    if let Some(HealthCheck::Up { status, preview }) = health_check {
        let version = vec![("version", &*status.info.version)];
        page.family("info", "The daemon's version.", [(version, 1)]);
        if let Ok(preview) = preview {
            let help = "Whether the config file has changes that are not applied.";
            page.single("reload_pending", help, u8::from(preview.changed));
        }
        page.single(
            "faults",
            "Active faults of cards and files.",
            status.info.faults.len(),
        );
        add_cards(&mut page, status);
        add_lines(&mut page, &status.lines);
        let watchdogs = status.watchdogs.iter();
        let trips = watchdogs.map(|dog| (vec![("watchdog", &*dog.name)], u8::from(dog.tripped)));
        page.family(
            "watchdog_tripped",
            "Whether the watchdog has tripped.",
            trips,
        );
        add_streams(&mut page, &status.streams);
    }
    page.0
}

fn add_cards(page: &mut Page, status: &Status) {
    let mut add = |name, help, value: &dyn Fn(&CardStatus) -> u64| {
        let cards = status.cards.iter();
        page.family(
            name,
            help,
            cards.map(|card| (vec![("card", &*card.name)], value(card))),
        );
    };
    add("card_faults", "Active faults of the card.", &|card| {
        let faults = status.info.faults.iter();
        faults
            .filter(|f| f.card.as_ref() == Some(&card.name))
            .count() as u64
    });
    add("card_overruns_total", "Scans that were missed.", &|card| {
        card.overruns
    });
    add(
        "card_interrupts_total",
        "Interrupts that were taken.",
        &|card| card.interrupts,
    );
}

fn add_lines(page: &mut Page, lines: &[LineStatus]) {
    let described = lines.iter().map(|line| {
        let mut labels = vec![
            ("line", &*line.name),
            ("card", &line.card),
            ("direction", &line.direction),
        ];
        let texts = [
            ("description", &line.description),
            ("device_class", &line.device_class),
            ("unit", &line.unit),
        ];
        labels.extend(
            texts
                .into_iter()
                .filter_map(|(name, text)| Some((name, text.as_deref()?))),
        );
        (labels, 1)
    });
    page.family(
        "line_info",
        "The line's description in the config file.",
        described,
    );

    let mut add = |name, help, value: fn(&LineStatus) -> Option<f64>| {
        let lines = lines.iter();
        page.family(
            name,
            help,
            lines.filter_map(|line| Some((vec![("line", &*line.name)], value(line)?))),
        );
    };
    add(
        "line_value",
        "1 for on, 0 for off, or the number on a line of several pins.",
        |line| Some(line.value.as_ref()?.number()? as f64),
    );
    add(
        "line_scale",
        "What one edge or step is worth, in the line's unit.",
        |line| line.scale,
    );
    // Prometheus treats any decrease of a counter as a restart from zero. A lifetime total can
    // decrease by less than that, through a preset or a power cut, so it must be a gauge.
    add(
        "line_edges_total",
        "Edges counted since the boot.",
        |line| Some(line.count_since_boot? as f64),
    );
    add(
        "line_starts_total",
        "Times that the output came on since the boot.",
        |line| Some(line.starts_since_boot? as f64),
    );
    add(
        "line_on_seconds_total",
        "Time that the output has been on since the boot.",
        |line| Some(line.on_time_since_boot_ms? as f64 / 1000.0),
    );
    // A line without `persist` has no lifetime totals, since it starts from zero at each boot.
    add(
        "line_lifetime_edges",
        "The input's count, including presets and the saved total.",
        |line| Some(line.count.filter(|_| line.persist)? as f64),
    );
    add(
        "line_lifetime_starts",
        "Times that the output came on, including the saved total.",
        |line| Some(line.starts.filter(|_| line.persist)? as f64),
    );
    add(
        "line_lifetime_on_seconds",
        "Time that the output has been on, including the saved total.",
        |line| Some(line.on_time_ms.filter(|_| line.persist)? as f64 / 1000.0),
    );
    add(
        "line_tripped",
        "Whether the line's feedback has tripped.",
        |line| {
            line.feedback
                .as_ref()
                .map(|_| u8::from(line.tripped).into())
        },
    );
    add(
        "line_latched",
        "Whether the input is latched, and waits to be cleared.",
        |line| line.latch.as_ref().map(|_| u8::from(line.latched).into()),
    );
}

fn add_streams(page: &mut Page, streams: &[StreamStatus]) {
    let mut add = |name, help, value: fn(&StreamStatus) -> u64| {
        let streams = streams.iter();
        page.family(
            name,
            help,
            streams.map(|stream| (vec![("stream", &*stream.name)], value(stream))),
        );
    };
    add("stream_sent_bytes_total", "Bytes that were sent.", |s| {
        s.sent
    });
    add(
        "stream_received_bytes_total",
        "Bytes that were received.",
        |s| s.received,
    );
}
