//! A request to drive outputs, with its names looked up and its times checked.

use std::time::Duration;

use super::leases;
use crate::chip::Port;
use crate::config::{Config, Drive, Encoding, Field, Target};
use crate::control::plant::{Claim, Kind, Plant, Repeat, Stage};
use crate::error::{Error, Result, bail, error};
use crate::rpc::protocol::request::Pulse;
use crate::rpc::protocol::{Request, Span, Value, Values, request};
use crate::time::Timestamp;
use crate::time::duration::Show;

/// The shortest period of a repeating pulse. Faster ones would keep the daemon from its other work.
const MIN_PERIOD: Duration = Duration::from_millis(1);

/// Which command made a request, with the details that matter once its job is queued.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Style {
    Set,
    /// A `bsr`, with its pin.
    Bsr(Field),
    Pulse {
        width: Duration,
        detach: bool,
    },
    Hold,
}

impl Style {
    pub(super) fn kind(self) -> Kind {
        match self {
            Self::Set | Self::Bsr(_) => Kind::Set,
            Self::Pulse { width, .. } => Kind::Pulse { width },
            Self::Hold => Kind::Hold,
        }
    }
}

/// The value that a request gives to one target.
enum Level {
    Value(u32),
    /// The opposite of the value that initialization will give.
    Inverted,
    Pulsed,
}

/// A `set`, `hold`, `toggle`, `bsr` or `pulse` request, checked against the active config.
pub(super) struct WriteRequest {
    pub style: Style,
    pub targets: Vec<Target>,
    levels: Vec<Level>,
    /// After this time on the real monotonic clock, the request turns nothing on.
    expires: Option<Timestamp>,
    pub lease: Option<Duration>,
    pub repeat: Option<Repeat>,
}

fn named(config: &Config, names: &[String]) -> Result<Vec<Target>> {
    if names.is_empty() {
        bail!(Usage, "no name is given"; "give at least one");
    }
    names.iter().map(|name| config.target(name)).collect()
}

/// A target's value with every pin inverted.
fn inverted(plant: &Plant, target: &Target) -> u32 {
    let latch = |port| plant.latch_without_heartbeats(port);
    plant.config().decode(target, latch) ^ target.pins.all_ones()
}

/// The pin levels that a `set`, `hold` or `toggle` asks for. Names and values that cannot be
/// written are left out.
pub(super) fn valid_levels(plant: &Plant, request: &Request) -> Vec<Drive> {
    let config = plant.config();
    let writable = |name: &str| {
        let target = config.try_target(name)?;
        plant.is_writable(&target).then_some(target)
    };
    let assigned = |(name, value): &(String, Value)| {
        let target = writable(name)?;
        Some((target.accept(value).ok()?, target))
    };
    let toggled = |name: &String| {
        let target = writable(name).filter(|target| target.encoding != Encoding::Bcd)?;
        Some((inverted(plant, &target), target))
    };
    let values: Vec<(u32, Target)> = match request {
        Request::Set(p) => p.values.0.iter().filter_map(assigned).collect(),
        Request::Hold(p) => p.values.0.iter().filter_map(assigned).collect(),
        Request::Toggle(p) => p.names.iter().filter_map(toggled).collect(),
        _ => Vec::new(),
    };
    let levels = values
        .iter()
        .flat_map(|(value, t)| config.encode(t, *value));
    levels.collect()
}

/// The lines that are on, and to which a request gives a value that they cannot take.
pub(super) fn lines_on_with_bad_value(plant: &Plant, request: &Request) -> Vec<String> {
    let values = match request {
        Request::Set(p) => &p.values.0[..],
        Request::Hold(p) => &p.values.0[..],
        _ => &[],
    };
    let config = plant.config();
    let stays_on = |(name, value): &&(String, Value)| {
        config.line_named(name).is_some_and(|line| {
            config.lines[line].output
                && plant.state().chips.is_on(line)
                && config.line_target(line).accept(value).is_err()
        })
    };
    let names = values.iter().filter(stays_on).map(|(name, _)| name.clone());
    names.collect()
}

impl WriteRequest {
    /// Looks up the names and checks the values. This changes nothing.
    pub(super) fn set(plant: &Plant, params: &request::Set) -> Result<Self> {
        Ok(Self {
            expires: params.expires_ns.map(Timestamp::from_nanos),
            ..Self::assign(plant, Style::Set, &params.values)?
        })
    }

    pub(super) fn hold(plant: &Plant, params: &request::Hold) -> Result<Self> {
        let lease = params.lease.map(|lease| lease.0);
        lease.into_iter().try_for_each(leases::check_length)?;
        Ok(Self {
            lease,
            ..Self::assign(plant, Style::Hold, &params.values)?
        })
    }

    fn assign(plant: &Plant, style: Style, values: &Values) -> Result<Self> {
        let (targets, values) = plant.config().assignments(values)?;
        Ok(Self {
            style,
            targets,
            levels: values.into_iter().map(Level::Value).collect(),
            expires: None,
            lease: None,
            repeat: None,
        })
    }

    /// A toggle inverts the level as it was found, so it never turns a leftover pulse back on.
    pub(super) fn toggle(plant: &Plant, params: &request::Toggle) -> Result<Self> {
        let targets = named(plant.config(), &params.names)?;
        if let Some(digits) = targets.iter().find(|t| t.encoding == Encoding::Bcd) {
            bail!(
                Value,
                "{} holds BCD digits, which have no opposite", digits.label;
                "use `set` with a number"
            );
        }
        let level = |target: &Target| match plant.state().chips.stage(target.pins.first().port) {
            Stage::Fresh => Level::Inverted,
            Stage::Initializing { .. } | Stage::Ready => Level::Value(inverted(plant, target)),
        };
        Ok(Self {
            style: Style::Set,
            levels: targets.iter().map(level).collect(),
            targets,
            lease: None,
            repeat: None,
            expires: params.expires_ns.map(Timestamp::from_nanos),
        })
    }

    pub(super) fn bsr(plant: &Plant, params: &request::Bsr) -> Result<Self> {
        let name = match &params.bit {
            Value::Text(name) => match crate::rpc::protocol::number::decimal(name) {
                Some(number) => format!("C{number}"),
                None => name.clone(),
            },
            number => format!("C{number}"),
        };
        let pins = plant.config().target(&name)?.pins;
        if pins.first().letter() != Port::C || pins.width() != 1 {
            bail!(Name, "bsr takes one pin of port C, C0 to C7"; "use `set` for {name}");
        }
        let values = [(name, params.value.clone())].into_iter().collect();
        Self::assign(plant, Style::Bsr(pins.first()), &values)
    }

    pub(super) fn pulse(plant: &Plant, params: &request::Pulse) -> Result<Self> {
        let (width, detach) = (params.duration.0, params.detach);
        let (mut targets, mut levels) = (Vec::new(), Vec::new());
        if !params.names.is_empty() || params.values.is_empty() {
            targets = named(plant.config(), &params.names)?;
            levels.extend(targets.iter().map(|_| Level::Pulsed));
        }
        if !params.values.is_empty() {
            let (assigned, values) = plant.config().assignments(&params.values)?;
            targets.extend(assigned);
            levels.extend(values.into_iter().map(Level::Value));
        }
        let repeat = schedule(params)?;
        if detach && !plant.is_service() {
            bail!(
                NeedsDaemon,
                "only the daemon can end a detached pulse";
                "start `dio8255 serve`, or leave out --detach"
            );
        }
        Ok(Self {
            style: Style::Pulse { width, detach },
            levels,
            repeat,
            targets,
            lease: None,
            expires: params.expires_ns.map(Timestamp::from_nanos),
        })
    }

    /// Returns the claims, and the values that the reply will show. The cards must be initialized
    /// or planned.
    pub(super) fn resolve(&self, plant: &Plant) -> Result<(Vec<Claim>, Values)> {
        let (mut drives, mut shown): (Vec<Drive>, _) = (Vec::new(), Values::default());
        for (target, level) in self.targets.iter().zip(&self.levels) {
            let value = match *level {
                Level::Value(value) => value,
                Level::Inverted => inverted(plant, target),
                Level::Pulsed => plant.pulse_value(target)?,
            };
            drives.extend(plant.config().encode(target, value));
            shown.0.push(target.entry(value));
        }
        let claims = plant.claims(&drives)?;
        if self.repeat.is_some() {
            check_repeatable(plant, &claims)?;
        }
        // A pulse that is not detached is over by the time of its reply.
        if matches!(self.style, Style::Pulse { detach: false, .. }) {
            shown = self.values_after_pulse(plant, &claims);
        }
        Ok((claims, shown))
    }

    fn values_after_pulse(&self, plant: &Plant, claims: &[Claim]) -> Values {
        let (config, mut bytes) = (plant.config(), plant.state().chips.latches.clone());
        let returns = plant.returns_after(claims).into_iter();
        let ends = claims.iter().map(|claim| (claim.output, claim.off));
        for (output, value) in ends.chain(returns.map(|claim| (claim.output, claim.on))) {
            for drive in config.drives(output, value) {
                bytes[drive.field.port] = drive.onto(bytes[drive.field.port]);
            }
        }
        let value_of = |target: &Target| target.entry(config.decode(target, |port| bytes[port]));
        self.targets.iter().map(value_of).collect()
    }

    /// Refuses a turn-on that its client has given up on, as happens when the daemon was not
    /// responding.
    pub(super) fn require_not_expired(&self, clock: impl FnOnce() -> Timestamp) -> Result<()> {
        if self.expires.is_some_and(|expires| expires < clock()) {
            bail!(Timeout, "the request was held up until it had expired"; "send it again");
        }
        Ok(())
    }

    /// Whether this request, with these claims, only turns outputs off. Nothing may refuse such a
    /// request.
    pub(super) fn only_turns_off(&self, claims: &[Claim]) -> bool {
        self.style.kind() == Kind::Set && claims.iter().all(|claim| claim.is_off())
    }
}

/// Checks a pulse's times, and returns its schedule if it repeats.
pub(super) fn schedule(params: &Pulse) -> Result<Option<Repeat>> {
    let width = params.duration.0;
    if width.is_zero() {
        bail!(Value, "a pulse cannot have a duration of zero"; "give a duration such as 10ms");
    }
    let Some(Span(every)) = params.every else {
        if params.times.is_some() {
            bail!(Usage, "`times` needs `every`"; "give the period at which the pulse repeats");
        }
        return Ok(None);
    };
    if every <= width {
        bail!(
            Value,
            "a pulse of {} cannot repeat every {}", Show(width), Show(every);
            "give a longer period, which counts from the start of one pulse to the start of the next"
        );
    } else if every < MIN_PERIOD {
        bail!(
            Value,
            "a pulse cannot repeat every {}", Show(every);
            "give a period of at least {}", Show(MIN_PERIOD)
        );
    } else if params.times == Some(0) {
        bail!(Value, "a pulse cannot be made 0 times"; "give a count of at least 1");
    }
    Ok(Some(Repeat {
        width,
        every,
        left: params.times,
        due: None,
    }))
}

/// A repeating pulse either turns outputs on or turns lines off, and must switch something.
pub(super) fn check_repeatable(plant: &Plant, claims: &[Claim]) -> Result<()> {
    let turns_on = claims.iter().any(|claim| !claim.is_off());
    match (turns_on, plant.returns_after(claims).first()) {
        (true, Some(claim)) => bail!(
            Value,
            "a repeating pulse cannot turn {} off and other outputs on",
            plant.config().output_target(claim.output).label;
            "use one pulse for each"
        ),
        (false, None) => bail!(
            Refused,
            "this repeating pulse would switch nothing";
            "set the line on first, or give another value"
        ),
        _ => Ok(()),
    }
}

/// The error for a pulse to off that takes a line from another pulse or a hold, since that line
/// will not come back on.
pub(super) fn missing_return(plant: &Plant, claims: &[Claim]) -> Option<Error> {
    if claims.iter().any(|claim| !claim.is_off()) {
        return None;
    }
    let mut lines = claims.iter().filter(|claim| claim.output.line().is_some());
    lines.find_map(|claim| {
        let (job, _) = plant.state().jobs.running_on(claim.output)?;
        Some(error!(
            CutShort,
            "{} stays off, since it was on only for a {} of {}, which this has ended",
            plant.config().output_target(claim.output).label, job.kind.name(), job.who;
            "turn it on with `set` if it is to come back after a pulse to off"
        ))
    })
}
