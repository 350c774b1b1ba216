//! From the stored types to the working state. Each function gives `None` for what does not fit the
//! record's configuration.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{v1, v2};
use crate::chip::Mode;
use crate::config::{ById, Card, Config, Drive, Field, Id, LineId, Source};
use crate::plant::{
    Cause, ChipState, Claim, Job, Kind, Mismatch, Phase, Stage, State, Usage, WatchdogState, Who,
};
use crate::time::Moment;

pub(super) fn source(stored: v1::Source) -> Source {
    match stored {
        v1::Source::File(path) => Source::File(path),
        v1::Source::Card(card) => Source::Card(card),
        v1::Source::BuiltIn => Source::BuiltIn,
    }
}

/// A state of format 1 has no trips of lines, and its outputs have made no starts.
pub(super) fn format_1(stored: v1::State, config: &Arc<Config>) -> Option<State> {
    base(stored, config, cause)
}

pub(super) fn format_2(stored: v2::State, config: &Arc<Config>) -> Option<State> {
    let mut state = base(stored.base, config, cause_2)?;
    let line = |line: &usize| config.lines.checked_id(*line);
    state.trips = stored.trips.iter().map(line).collect::<Option<_>>()?;
    state.restored = stored.restored.iter().map(line).collect::<Option<_>>()?;
    for stored in stored.usage {
        let usage = Usage {
            starts: stored.starts,
            on_time: Duration::from_nanos(stored.on_time),
            on_since: stored.on_since.map(Moment::from_nanos),
        };
        state.usage.insert(line(&stored.line)?, usage);
    }
    Some(state)
}

/// What both formats have.
fn base<C>(stored: v1::State<C>, config: &Arc<Config>, cause: fn(C) -> Cause) -> Option<State> {
    let mut state = State::new(config.clone(), Moment::ZERO);
    let stages = stored.stages.iter().enumerate();
    let stages = stages.map(|(card, stored)| stage(stored, config.cards.get(card)?));
    fill(&mut state.chips.stages, stages)?;
    let modes = stored.modes.iter().zip(&stored.mode_times);
    fill(
        &mut state.chips.each,
        modes.map(|(&word, &time)| chip(word, time)),
    )?;
    fill(
        &mut state.chips.latches,
        stored.outputs.into_iter().map(Some),
    )?;
    let watchdogs = stored.watchdogs.iter().map(|watchdog| {
        Some(WatchdogState {
            since: watchdog.since.map(Moment::from_nanos),
            tripped: watchdog.tripped,
        })
    });
    fill(&mut state.watchdogs, watchdogs)?;
    for write in &stored.intent {
        drive(write, config)?.merge_into(&mut state.in_flight);
    }
    for (levels, why) in stored.owed {
        let levels = drive(&levels, config)?;
        state.offs.add_levels(&state.chips, levels, &cause(why));
    }
    state.jobs.last_id = stored.last_job;
    for stored in stored.jobs {
        state.jobs.insert(stored.id, job(stored, config, cause)?);
    }
    for stored in &stored.faults {
        state.faults.insert(Mismatch {
            wrong: field(&stored.wrong, config)?,
            read: stored.read,
            floating: stored.floating,
        });
    }
    state.counts.extend(by_line(&stored.counts, config)?);
    let off_since = by_line(&stored.off_since, config)?.into_iter();
    state.off_since = off_since.map(|(l, t)| (l, Moment::from_nanos(t))).collect();
    // A line that is on with no time stored counts as having been on for ever, which is the safe way.
    let on_since = by_line(&stored.on_since, config)?;
    for (id, line) in config.lines.entries() {
        if line.has_rules() && state.chips.is_on(id) {
            let since = on_since.get(&id).copied().unwrap_or(0);
            state.on_since.insert(id, Moment::from_nanos(since));
        }
    }
    Some(state)
}

/// Replaces a list by as many items.
fn fill<I: Id, T>(list: &mut ById<I, T>, items: impl Iterator<Item = Option<T>>) -> Option<()> {
    let items: ById<I, T> = items.collect::<Option<_>>()?;
    (items.len() == list.len()).then(|| *list = items)
}

fn by_line(stored: &[(usize, u64)], config: &Config) -> Option<BTreeMap<LineId, u64>> {
    let entry = |&(line, value)| Some((config.lines.checked_id(line)?, value));
    stored.iter().map(entry).collect()
}

fn stage(stored: &v1::Stage, card: &Card) -> Option<Stage> {
    Some(match *stored {
        v1::Stage::Fresh => Stage::Fresh,
        v1::Stage::SettingUp { only: None } => Stage::SettingUp { only: None },
        v1::Stage::SettingUp { only: Some(chip) } => Stage::SettingUp {
            only: Some(*card.chips.get(chip)?),
        },
        v1::Stage::Ready => Stage::Ready,
    })
}

fn chip(word: u8, mode_written: u64) -> Option<ChipState> {
    Some(ChipState {
        mode: Mode::from_word(word)?,
        mode_written: Moment::from_nanos(mode_written),
    })
}

fn field(stored: &v1::Field, config: &Config) -> Option<Field> {
    let port = config.ports().nth(stored.port.into())?;
    Some(Field::new(port, stored.mask))
}

fn drive(stored: &v1::Drive, config: &Config) -> Option<Drive> {
    Some(field(&stored.field, config)?.at(stored.bits))
}

fn job<C>(stored: v1::Job<C>, config: &Config, cause: fn(C) -> Cause) -> Option<Job> {
    let mut dropped = Vec::new();
    for (pins, why) in stored.ended {
        let output = config.outputs_on(field(&pins, config)?).next();
        dropped.extend(output.map(|output| (output, cause(why))));
    }
    let time = |nanos: Option<u64>| nanos.map(Moment::from_nanos);
    Some(Job {
        keeper: stored.keeper,
        who: who(stored.who),
        kind: kind(stored.kind),
        phase: match stored.phase {
            v1::Phase::Starting { at } => Phase::Starting { at: time(at) },
            v1::Phase::Running { until } => Phase::Running { until: time(until) },
            v1::Phase::Over { early } => Phase::Over {
                early: early.map(cause),
            },
        },
        claims: claims(&stored.claims, config)?,
        dropped,
    })
}

/// A line of several runs of pins is stored as a claim for each, one after another.
fn claims(stored: &[v1::Claim], config: &Config) -> Option<Vec<Claim>> {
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

fn who(v1::Who { uid, pid }: v1::Who) -> Who {
    Who::new(uid, pid)
}

fn kind(stored: v1::Kind) -> Kind {
    match stored {
        v1::Kind::Set => Kind::Set,
        v1::Kind::Pulse { width } => Kind::Pulse {
            width: Duration::from_nanos(width),
        },
        v1::Kind::Hold => Kind::Hold,
    }
}

fn cause(stored: v1::Cause) -> Cause {
    match stored {
        v1::Cause::Command(what, by) => Cause::Command(kind(what), who(by)),
        v1::Cause::PulseOver(by) => Cause::PulseOver(who(by)),
        v1::Cause::Released(by) => Cause::Released(who(by)),
        v1::Cause::MaxOn => Cause::rule("max_on", None),
        v1::Cause::OnlyWhile(line) => Cause::rule("only_while", Some(&line)),
        v1::Cause::Watchdog(name) => Cause::trip("watchdog", &name),
        v1::Cause::Safe(by) => Cause::Safe(by.map(who)),
        v1::Cause::Orphan => Cause::Orphan,
        v1::Cause::Fault => Cause::Fault,
        v1::Cause::Reinit(by) => Cause::Reinit(who(by)),
        v1::Cause::SetUp => Cause::SetUp,
        v1::Cause::NewFile => Cause::NewFile,
    }
}

fn cause_2(stored: v2::Cause) -> Cause {
    match stored {
        v2::Cause::V1(stored) => cause(stored),
        v2::Cause::Heartbeat => Cause::Heartbeat,
        v2::Cause::Rule {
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
