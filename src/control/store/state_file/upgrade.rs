//! Converts a state of an older format to format 3.

use super::{encode, v1, v2, v3};
use crate::chip::Mode;
use crate::config::{Config, Field, Id, PortId};

/// Format 1 has no line trips and no counts of turn-ons, so both start empty.
pub(super) fn format_1(old: v1::State, config: &Config) -> v3::State {
    base(old, config, cause_1)
}

pub(super) fn format_2(old: v2::State, config: &Config) -> v3::State {
    let usage = old.usage.into_iter().map(|usage| v3::Usage {
        line: usage.line,
        starts: usage.starts,
        on_time: usage.on_time,
        on_since: usage.on_since,
    });
    v3::State {
        trips: old.trips,
        usage: usage.collect(),
        restored: old.restored,
        ..base(old.base, config, cause_2)
    }
}

/// Converts what both old formats have.
fn base<C>(old: v1::State<C>, config: &Config, cause: fn(C) -> v3::Cause) -> v3::State {
    let resting = resting_levels(&old, config);
    let chips = old.modes.into_iter().zip(old.mode_times);
    let chips = chips.map(|(mode_word, mode_written)| v3::Chip {
        mode_word,
        mode_written,
        false_ibf: 0,
    });
    let offs = old.owed.into_iter();
    v3::State {
        stages: old.stages,
        chips: chips.collect(),
        latches: old.outputs,
        resting,
        in_flight: old.intent,
        offs: offs.map(|(levels, why)| (levels, cause(why))).collect(),
        jobs: old.jobs.into_iter().map(|old| job(old, cause)).collect(),
        last_job: old.last_job,
        on_since: old.on_since,
        off_since: old.off_since,
        repeated: Vec::new(),
        lockouts: Vec::new(),
        watchdogs: old.watchdogs,
        trips: Vec::new(),
        faults: old.faults,
        resume_deadline: None,
        counts: old.counts,
        usage: Vec::new(),
        totals_loaded: false,
        offsets: Vec::new(),
        restored: Vec::new(),
        unclaimed: Vec::new(),
    }
}

/// The old formats do not say where the pins rested, and a wrong guess would make `safe` turn a
/// relay on. So a pin rests where it is now, or where it will be once its pulse or hold has ended.
fn resting_levels<C>(old: &v1::State<C>, config: &Config) -> Vec<v3::Drive> {
    let driven = |port: PortId| {
        let stage = old.stages.get(config.card_of(port).index())?;
        let mode = Mode::from_word(*old.modes.get(port.chip().index())?)?;
        let outputs = Field::new(port, mode.outputs(port.letter()));
        let levels = outputs.at(*old.outputs.get(port.index())?);
        (*stage != v1::Stage::Fresh).then(|| encode::drive(levels))
    };
    let is_running = |job: &&v1::Job<C>| matches!(job.phase, v1::Phase::Running { .. });
    let claims = old.jobs.iter().filter(is_running).flat_map(|j| &j.claims);
    let after_jobs = claims.map(|claim| v3::Drive {
        field: claim.field.clone(),
        bits: claim.off,
    });
    let pending = old.owed.iter().map(|(off, _)| off.clone());
    let levels = config.ports().filter_map(driven);
    levels.chain(after_jobs).chain(pending).collect()
}

fn job<C>(old: v1::Job<C>, cause: fn(C) -> v3::Cause) -> v3::Job {
    let dropped = old.ended.into_iter();
    v3::Job {
        id: old.id,
        moving_until: None,
        who: old.who,
        kind: kind(old.kind),
        phase: match old.phase {
            v1::Phase::Starting { at } => v3::Phase::Starting { at },
            v1::Phase::Running { until } => v3::Phase::Running { until },
            v1::Phase::Over { early } => v3::Phase::Over {
                early: early.map(cause),
            },
        },
        claims: old.claims,
        kept_off: Vec::new(),
        returns: Vec::new(),
        repeat: None,
        is_detached: false,
        dropped: dropped.map(|(pins, why)| (pins, cause(why))).collect(),
    }
}

fn kind(old: v1::Kind) -> v3::Kind {
    match old {
        v1::Kind::Set => v3::Kind::Set,
        v1::Kind::Pulse { width } => v3::Kind::Pulse { width },
        v1::Kind::Hold => v3::Kind::Hold,
    }
}

fn cause_1(old: v1::Cause) -> v3::Cause {
    let rule = |key: &str, about, tripped| v3::Cause::Rule {
        key: key.to_owned(),
        about,
        tripped,
        of_line: None,
    };
    match old {
        v1::Cause::Command(what, by) => v3::Cause::Command(kind(what), by),
        v1::Cause::PulseOver(by) => v3::Cause::PulseOver(by),
        v1::Cause::Released(by) => v3::Cause::Released(by),
        v1::Cause::MaxOn => rule("max_on", None, false),
        v1::Cause::OnlyWhile(line) => rule("only_while", Some(line), false),
        v1::Cause::Watchdog(name) => rule("watchdog", Some(name), true),
        v1::Cause::Safe(by) => v3::Cause::Safe(by),
        v1::Cause::Orphan => v3::Cause::Orphan,
        v1::Cause::Fault => v3::Cause::Fault,
        v1::Cause::Reinit(by) => v3::Cause::Reinit(by),
        v1::Cause::Initialize => v3::Cause::Initialize,
        v1::Cause::ConfigChanged => v3::Cause::ConfigChanged,
    }
}

fn cause_2(old: v2::Cause) -> v3::Cause {
    match old {
        v2::Cause::V1(old) => cause_1(old),
        v2::Cause::Heartbeat => v3::Cause::Heartbeat,
        v2::Cause::Rule {
            key,
            about,
            tripped,
            of_line,
        } => v3::Cause::Rule {
            key,
            about,
            tripped,
            of_line,
        },
    }
}
