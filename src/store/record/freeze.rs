//! From the working state to the stored types.

use super::{v1, v2};
use crate::config::{Config, Drive, Field, Id, LineId, Source};
use crate::duration;
use crate::plant::{Cause, Claim, Job, JobId, Kind, Phase, Stage, State, Who, needs_process};
use crate::time::Moment;

pub(super) fn source(source: &Source) -> v1::Source {
    match source {
        Source::File(path) => v1::Source::File(path.clone()),
        Source::Card(card) => v1::Source::Card(card.clone()),
        Source::BuiltIn => v1::Source::BuiltIn,
    }
}

/// Format 1 has no trips of lines and no totals. It is written only while a process of release 0.1.0
/// may share the record, whose file then has no key for them.
pub(super) fn format_1(state: &State) -> v1::State {
    let timed = |line: LineId| needs_process(&state.config.lines[line]).is_some();
    base(state, cause, timed)
}

pub(super) fn format_2(state: &State) -> v2::State {
    let usage = state.usage.iter().map(|(line, usage)| v2::Usage {
        line: line.index(),
        starts: usage.starts,
        on_time: usage.on_time.as_nanos().try_into().unwrap_or(u64::MAX),
        on_since: usage.on_since.map(Moment::nanos),
    });
    v2::State {
        base: base(state, cause_2, |_| true),
        trips: state.trips.iter().map(|line| line.index()).collect(),
        usage: usage.collect(),
        restored: state.restored.iter().map(|line| line.index()).collect(),
    }
}

/// What both formats have. `timed` picks the lines whose time on is stored.
fn base<C>(state: &State, cause: fn(&Cause) -> C, timed: impl Fn(LineId) -> bool) -> v1::State<C> {
    let (config, chips) = (&state.config, &state.chips);
    let time = |(line, time): (&LineId, &Moment)| (line.index(), time.nanos());
    let offs = state.offs.in_order().into_iter().flat_map(|(output, off)| {
        let drives = config.drives(output, off.value);
        drives.map(|levels| (drive(levels), cause(&off.cause)))
    });
    let watchdogs = state.watchdogs.iter().map(|watchdog| v1::Watchdog {
        since: watchdog.since.map(Moment::nanos),
        tripped: watchdog.tripped,
    });
    let faults = state.faults.iter().map(|fault| v1::Mismatch {
        wrong: field(fault.wrong),
        read: fault.read,
        floating: fault.floating,
    });
    v1::State {
        stages: chips.stages.iter().map(|&s| stage(s, config)).collect(),
        modes: chips.each.iter().map(|chip| chip.mode.word()).collect(),
        mode_times: chips.each.iter().map(|c| c.mode_written.nanos()).collect(),
        outputs: chips.latches.to_vec(),
        intent: state.in_flight.iter().copied().map(drive).collect(),
        owed: offs.collect(),
        jobs: state
            .jobs
            .iter()
            .map(|(id, j)| job(id, j, config, cause))
            .collect(),
        last_job: state.jobs.last_id,
        on_since: state
            .on_since
            .iter()
            .filter(|on| timed(*on.0))
            .map(time)
            .collect(),
        off_since: state.off_since.iter().map(time).collect(),
        watchdogs: watchdogs.collect(),
        counts: state.counts.iter().map(|(l, &n)| (l.index(), n)).collect(),
        faults: faults.collect(),
    }
}

fn stage(stage: Stage, config: &Config) -> v1::Stage {
    match stage {
        Stage::Fresh => v1::Stage::Fresh,
        Stage::SettingUp { only } => v1::Stage::SettingUp {
            only: only.map(|chip| config.chips[chip].index),
        },
        Stage::Ready => v1::Stage::Ready,
    }
}

fn field(field: Field) -> v1::Field {
    v1::Field {
        port: field.port.index() as u16,
        mask: field.mask,
    }
}

fn drive(drive: Drive) -> v1::Drive {
    v1::Drive {
        field: field(drive.field),
        bits: drive.bits,
    }
}

fn job<C>(id: JobId, job: &Job, config: &Config, cause: fn(&Cause) -> C) -> v1::Job<C> {
    let dropped = job.dropped.iter();
    let dropped = dropped.map(|(o, why)| (field(config.pins_of(*o).first()), cause(why)));
    v1::Job {
        id,
        keeper: job.keeper,
        who: who(&job.who),
        kind: kind(job.kind),
        phase: match &job.phase {
            Phase::Starting { at } => v1::Phase::Starting {
                at: at.map(Moment::nanos),
            },
            Phase::Running { until } => v1::Phase::Running {
                until: until.map(Moment::nanos),
            },
            Phase::Over { early } => v1::Phase::Over {
                early: early.as_ref().map(cause),
            },
        },
        claims: job.claims.iter().flat_map(|&c| claims(c, config)).collect(),
        ended: dropped.collect(),
    }
}

/// One for each run of pins.
fn claims(claim: Claim, config: &Config) -> impl Iterator<Item = v1::Claim> {
    let [on, off] = [claim.on, claim.off].map(|value| config.drives(claim.output, value));
    on.zip(off).map(|(on, off)| v1::Claim {
        field: field(on.field),
        on: on.bits,
        off: off.bits,
    })
}

fn who(&Who { uid, pid, .. }: &Who) -> v1::Who {
    v1::Who { uid, pid }
}

fn kind(kind: Kind) -> v1::Kind {
    match kind {
        Kind::Set => v1::Kind::Set,
        Kind::Pulse { width } => v1::Kind::Pulse {
            width: duration::nanos(width),
        },
        Kind::Hold => v1::Kind::Hold,
    }
}

/// A cause is only told, and never acted on, so one that the format lacks becomes its nearest.
fn cause(why: &Cause) -> v1::Cause {
    match why {
        Cause::Command(what, by) => v1::Cause::Command(kind(*what), who(by)),
        Cause::PulseOver(by) => v1::Cause::PulseOver(who(by)),
        Cause::Released(by) => v1::Cause::Released(who(by)),
        Cause::Rule { key, about, .. } => match (&**key, about) {
            ("max_on", _) => v1::Cause::MaxOn,
            ("only_while", Some(line)) => v1::Cause::OnlyWhile(line.to_string()),
            ("watchdog", Some(name)) => v1::Cause::Watchdog(name.to_string()),
            _ => v1::Cause::Fault,
        },
        Cause::AlongWith(_, why) => cause(why),
        Cause::Safe(by) => v1::Cause::Safe(by.as_ref().map(who)),
        Cause::Orphan => v1::Cause::Orphan,
        Cause::Fault | Cause::Heartbeat => v1::Cause::Fault,
        Cause::Reinit(by) => v1::Cause::Reinit(who(by)),
        Cause::SetUp => v1::Cause::SetUp,
        Cause::NewFile => v1::Cause::NewFile,
    }
}

fn cause_2(why: &Cause) -> v2::Cause {
    let (of_line, why) = match why {
        Cause::AlongWith(line, why) => (Some(line.to_string()), &**why),
        why => (None, why),
    };
    match why {
        Cause::Rule {
            key,
            about,
            tripped,
        } => v2::Cause::Rule {
            key: key.to_string(),
            about: about.as_deref().map(str::to_owned),
            tripped: *tripped,
            of_line,
        },
        Cause::Heartbeat => v2::Cause::Heartbeat,
        why => v2::Cause::V1(cause(why)),
    }
}
