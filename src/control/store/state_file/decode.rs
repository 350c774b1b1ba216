//! Converts the stored types to the working state. Each function returns `None` for data that does
//! not match the state file's config.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::v3;
use crate::chip::Mode;
use crate::config::{ById, Card, Config, Drive, Field, Id, LineId, Source};
use crate::control::plant::{
    Cause, ChipState, Claim, Job, Kind, Lifetime, Mismatch, NamedTotal, Owner, Phase, Repeat,
    Stage, State, Total, Usage, WatchdogState, Who,
};
use crate::time::Timestamp;

pub(super) fn source(stored: v3::Source) -> Source {
    match stored {
        v3::Source::File(path) => Source::File(path),
        v3::Source::Card(card) => Source::Card(card),
        v3::Source::BuiltIn => Source::BuiltIn,
    }
}

pub(super) fn state(stored: v3::State, config: &Arc<Config>) -> Option<State> {
    let mut state = State::new(config.clone(), Timestamp::ZERO);
    let stages = stored.stages.iter().enumerate();
    let stages = stages.map(|(card, stored)| stage(stored, config.cards.get(card)?));
    fill(&mut state.chips.stages, stages)?;
    fill(&mut state.chips.each, stored.chips.iter().map(chip))?;
    fill(
        &mut state.chips.latches,
        stored.latches.into_iter().map(Some),
    )?;
    for levels in &stored.resting {
        state.chips.set_resting(drive(levels, config)?);
    }
    let watchdogs = stored.watchdogs.iter().map(|watchdog| {
        Some(WatchdogState {
            since: watchdog.since.map(Timestamp::from_nanos),
            tripped: watchdog.tripped,
        })
    });
    fill(&mut state.watchdogs, watchdogs)?;
    for write in &stored.in_flight {
        drive(write, config)?.merge_into(&mut state.in_flight);
    }
    for (levels, why) in stored.offs {
        let levels = drive(&levels, config)?;
        state
            .turn_offs
            .add_levels(&state.chips, levels, &cause(why));
    }
    state.resume_deadline = stored.resume_deadline.map(Timestamp::from_nanos);
    state.jobs.last_id = stored.last_job;
    for stored in stored.jobs {
        state.jobs.insert(stored.id, job(stored, config)?);
    }
    for stored in &stored.faults {
        state.faults.insert(Mismatch {
            wrong: field(&stored.wrong, config)?,
            read: stored.read,
            floating: stored.floating,
        });
    }
    state.counts.extend(by_line(&stored.counts, config)?);
    for stored in stored.usage {
        let usage = Usage {
            starts: stored.starts,
            on_time: Duration::from_nanos(stored.on_time),
            on_since: stored.on_since.map(Timestamp::from_nanos),
        };
        state
            .usage
            .insert(config.lines.checked_id(stored.line)?, usage);
    }
    let offset = |(line, stored): &(usize, v3::Total)| {
        Some((config.lines.checked_id(*line)?, total(stored)))
    };
    let unclaimed = stored.unclaimed.into_iter().map(|stored| NamedTotal {
        total: total(&stored.total),
        name: stored.name.into(),
        pin: None,
        is_partial: stored.is_partial,
    });
    state.lifetime = Lifetime {
        is_loaded: stored.totals_loaded,
        offsets: stored.offsets.iter().map(offset).collect::<Option<_>>()?,
        restored: lines(&stored.restored, config)?,
        unclaimed: unclaimed.collect(),
    };
    state.trips = lines(&stored.trips, config)?;
    state.repeated = lines(&stored.repeated, config)?;
    state.lockouts = times(&stored.lockouts, config)?;
    state.off_since = times(&stored.off_since, config)?;
    // A line that is on with no stored time counts as having been on forever, which is the safe
    // assumption.
    let on_since = by_line(&stored.on_since, config)?;
    for (id, line) in config.lines.entries() {
        if line.has_rules() && state.chips.is_on(id) {
            let since = on_since.get(&id).copied().unwrap_or(0);
            state.on_since.insert(id, Timestamp::from_nanos(since));
        }
    }
    Some(state)
}

fn total(stored: &v3::Total) -> Total {
    let nanos = Duration::from_nanos(stored.on_time_nanos.into());
    Total {
        count: stored.count,
        starts: stored.starts,
        on_time: Duration::from_secs(stored.on_time_seconds).saturating_add(nanos),
    }
}

/// Replaces the items of a list. Returns `None` if their number differs.
fn fill<I: Id, T>(list: &mut ById<I, T>, items: impl Iterator<Item = Option<T>>) -> Option<()> {
    let items: ById<I, T> = items.collect::<Option<_>>()?;
    (items.len() == list.len()).then(|| *list = items)
}

fn lines(stored: &[usize], config: &Config) -> Option<BTreeSet<LineId>> {
    stored.iter().map(|&l| config.lines.checked_id(l)).collect()
}

fn times(stored: &[(usize, u64)], config: &Config) -> Option<BTreeMap<LineId, Timestamp>> {
    let nanos = by_line(stored, config)?.into_iter();
    Some(nanos.map(|(l, t)| (l, Timestamp::from_nanos(t))).collect())
}

fn by_line(stored: &[(usize, u64)], config: &Config) -> Option<BTreeMap<LineId, u64>> {
    let entry = |&(line, value)| Some((config.lines.checked_id(line)?, value));
    stored.iter().map(entry).collect()
}

fn stage(stored: &v3::Stage, card: &Card) -> Option<Stage> {
    Some(match *stored {
        v3::Stage::Fresh => Stage::Fresh,
        v3::Stage::Initializing { only: None } => Stage::Initializing { only: None },
        v3::Stage::Initializing { only: Some(chip) } => Stage::Initializing {
            only: Some(*card.chips.get(chip)?),
        },
        v3::Stage::Ready => Stage::Ready,
    })
}

fn chip(stored: &v3::Chip) -> Option<ChipState> {
    Some(ChipState {
        mode: Mode::from_word(stored.mode_word)?,
        mode_written: Timestamp::from_nanos(stored.mode_written),
        false_ibf: stored.false_ibf,
    })
}

fn field(stored: &v3::Field, config: &Config) -> Option<Field> {
    let port = config.ports().nth(stored.port.into())?;
    Some(Field::new(port, stored.mask))
}

fn drive(stored: &v3::Drive, config: &Config) -> Option<Drive> {
    Some(field(&stored.field, config)?.at(stored.bits))
}

fn job(stored: v3::Job, config: &Config) -> Option<Job> {
    let output_on = |pins: &v3::Field| config.outputs_on(field(pins, config)?).next();
    let dropped = stored.dropped.into_iter();
    let dropped = dropped.map(|(pins, why)| Some((output_on(&pins)?, cause(why))));
    let time = |nanos: Option<u64>| nanos.map(Timestamp::from_nanos);
    Some(Job {
        owner: (stored.moving_until.map(Timestamp::from_nanos))
            .map_or(Owner::Gone, |until| Owner::Moving { until }),
        who: who(stored.who),
        kind: kind(stored.kind),
        phase: match stored.phase {
            v3::Phase::Starting { at } => Phase::Starting { at: time(at) },
            v3::Phase::Running { until } => Phase::Running { until: time(until) },
            v3::Phase::Resting { until } => Phase::Resting {
                until: Timestamp::from_nanos(until),
            },
            v3::Phase::Over { early } => Phase::Over {
                early: early.map(cause),
            },
        },
        claims: claims(&stored.claims, config)?,
        kept_off: stored
            .kept_off
            .iter()
            .map(output_on)
            .collect::<Option<_>>()?,
        returns: claims(&stored.returns, config)?,
        repeat: stored.repeat.map(|repeat| Repeat {
            width: Duration::from_nanos(repeat.width),
            every: Duration::from_nanos(repeat.every),
            left: repeat.left,
            due: time(repeat.due),
        }),
        is_detached: stored.is_detached,
        dropped: dropped.collect::<Option<_>>()?,
    })
}

/// A line of several runs of pins is stored as a claim for each, one after another.
fn claims(stored: &[v3::Claim], config: &Config) -> Option<Vec<Claim>> {
    let mut claims: Vec<Claim> = Vec::new();
    for stored in stored {
        let pins = field(&stored.field, config)?;
        for output in config.outputs_on(pins) {
            let so_far = claims.pop_if(|last| last.output == output);
            let (on, off) = so_far.map_or((0, 0), |claim| (claim.on, claim.off));
            claims.push(Claim {
                output,
                on: config.value_after(output, on, pins.at(stored.on)),
                off: config.value_after(output, off, pins.at(stored.off)),
            });
        }
    }
    Some(claims)
}

fn who(v3::Who { uid, pid }: v3::Who) -> Who {
    Who::new(uid, pid)
}

fn kind(stored: v3::Kind) -> Kind {
    match stored {
        v3::Kind::Set => Kind::Set,
        v3::Kind::Pulse { width } => Kind::Pulse {
            width: Duration::from_nanos(width),
        },
        v3::Kind::Hold => Kind::Hold,
    }
}

fn cause(stored: v3::Cause) -> Cause {
    match stored {
        v3::Cause::Command(what, by) => Cause::Command(kind(what), who(by)),
        v3::Cause::PulseOver(by) => Cause::PulseOver(who(by)),
        v3::Cause::Flash(by) => Cause::Flash(who(by)),
        v3::Cause::Released(by) => Cause::Released(who(by)),
        v3::Cause::LeaseOver(by) => Cause::LeaseOver(who(by)),
        v3::Cause::Safe(by) => Cause::Safe(by.map(who)),
        v3::Cause::Orphan => Cause::Orphan,
        v3::Cause::Fault => Cause::Fault,
        v3::Cause::Reinit(by) => Cause::Reinit(who(by)),
        v3::Cause::Initialize => Cause::Initialize,
        v3::Cause::ConfigChanged => Cause::ConfigChanged,
        v3::Cause::Heartbeat => Cause::Heartbeat,
        v3::Cause::Rule {
            key,
            about,
            tripped,
            of_line,
        } => {
            let (key, about) = (key.into(), about.map(Into::into));
            let rule = Cause::Rule {
                key,
                about,
                tripped,
            };
            match of_line {
                Some(line) => Cause::AlongWith(line.into(), rule.into()),
                None => rule,
            }
        }
    }
}
