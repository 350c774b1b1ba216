//! Converts the working state to the stored types.

use std::collections::{BTreeMap, BTreeSet};

use super::block::BlockWriter;
use super::v3;
use crate::config::{Config, Drive, Field, Id, LineId, Source};
use crate::control::plant::{
    Cause, Claim, Job, JobId, Kind, Owner, Phase, Stage, State, Total, Who,
};
use crate::time::{Timestamp, duration};

pub(super) fn source(source: &Source) -> v3::Source {
    match source {
        Source::File(path) => v3::Source::File(path.clone()),
        Source::Card(card) => v3::Source::Card(card.clone()),
        Source::BuiltIn => v3::Source::BuiltIn,
    }
}

/// The block that reads back as a [`v3::State`], whose fields this writes in their order. A state
/// is stored twice for every write, so its lists are not copied into that type first.
pub(super) fn state(state: &State) -> Vec<u8> {
    let (config, chips, mut block) = (&state.config, &state.chips, BlockWriter::new());
    block.put_list(chips.stages.iter().map(|&each| stage(each, config)));
    block.put_list(chips.each.iter().map(|chip| v3::Chip {
        mode_word: chip.mode.word(),
        mode_written: chip.mode_written.nanos(),
        false_ibf: chip.false_ibf,
    }));
    block.put_list(chips.latches.iter());
    let resting = || chips.resting_levels().map(drive);
    block.put_counted(resting().count(), resting());
    block.put_list(state.in_flight.iter().copied().map(drive));
    let mut turn_offs = Vec::new();
    for (output, off) in state.turn_offs.in_order() {
        for levels in config.drives(output, off.value) {
            turn_offs.push((drive(levels), cause(&off.cause)));
        }
    }
    block.put(&turn_offs);
    block.put_list(state.jobs.iter().map(|(id, each)| job(id, each, config)));
    block.put(&state.jobs.last_id);
    put_times(&mut block, &state.on_since);
    put_times(&mut block, &state.off_since);
    put_lines(&mut block, &state.repeated);
    put_times(&mut block, &state.lockouts);
    block.put_list(state.watchdogs.iter().map(|watchdog| v3::Watchdog {
        since: watchdog.since.map(Timestamp::nanos),
        tripped: watchdog.tripped,
    }));
    put_lines(&mut block, &state.trips);
    block.put_list(state.faults.iter().map(|fault| v3::Mismatch {
        wrong: field(fault.wrong),
        read: fault.read,
        floating: fault.floating,
    }));
    block.put(&state.resume_deadline.map(Timestamp::nanos));
    block.put_list(
        state
            .counts
            .iter()
            .map(|(line, count)| (line.index(), count)),
    );
    block.put_list(state.usage.iter().map(|(line, usage)| v3::Usage {
        line: line.index(),
        starts: usage.starts,
        on_time: usage.on_time.as_nanos().try_into().unwrap_or(u64::MAX),
        on_since: usage.on_since.map(Timestamp::nanos),
    }));
    let lifetime = &state.lifetime;
    block.put(&lifetime.is_loaded);
    let offsets = lifetime.offsets.iter();
    block.put_list(offsets.map(|(line, &offset)| (line.index(), total(offset))));
    put_lines(&mut block, &lifetime.restored);
    block.put_list(lifetime.unclaimed.iter().map(|entry| v3::Unclaimed {
        name: entry.name.to_string(),
        total: total(entry.total),
        is_partial: entry.is_partial,
    }));
    block.finish()
}

fn total(total: Total) -> v3::Total {
    v3::Total {
        count: total.count,
        starts: total.starts,
        on_time_seconds: total.on_time.as_secs(),
        on_time_nanos: total.on_time.subsec_nanos(),
    }
}

fn put_lines(block: &mut BlockWriter, lines: &BTreeSet<LineId>) {
    block.put_list(lines.iter().map(|line| line.index()));
}

fn put_times(block: &mut BlockWriter, times: &BTreeMap<LineId, Timestamp>) {
    block.put_list(
        times
            .iter()
            .map(|(line, time)| (line.index(), time.nanos())),
    );
}

fn stage(stage: Stage, config: &Config) -> v3::Stage {
    match stage {
        Stage::Fresh => v3::Stage::Fresh,
        Stage::Initializing { only } => v3::Stage::Initializing {
            only: only.map(|chip| config.chips[chip].index),
        },
        Stage::Ready => v3::Stage::Ready,
    }
}

fn field(field: Field) -> v3::Field {
    v3::Field {
        port: field.port.index() as u16,
        mask: field.mask,
    }
}

pub(super) fn drive(drive: Drive) -> v3::Drive {
    v3::Drive {
        field: field(drive.field),
        bits: drive.bits,
    }
}

fn job(id: JobId, job: &Job, config: &Config) -> v3::Job {
    let first_pins = |output| field(config.pins_of(output).first());
    let dropped = job.dropped.iter();
    let dropped = dropped.map(|(o, why)| (first_pins(*o), cause(why)));
    v3::Job {
        id,
        moving_until: match job.owner {
            Owner::Moving { until } => Some(until.nanos()),
            Owner::ThisEngine | Owner::Gone => None,
        },
        who: who(&job.who),
        kind: kind(job.kind),
        phase: match &job.phase {
            Phase::Starting { at } => v3::Phase::Starting {
                at: at.map(Timestamp::nanos),
            },
            Phase::Running { until } => v3::Phase::Running {
                until: until.map(Timestamp::nanos),
            },
            Phase::Resting { until } => v3::Phase::Resting {
                until: until.nanos(),
            },
            Phase::Over { early } => v3::Phase::Over {
                early: early.as_ref().map(cause),
            },
        },
        claims: claims(&job.claims, config),
        kept_off: job.kept_off.iter().copied().map(first_pins).collect(),
        returns: claims(&job.returns, config),
        repeat: job.repeat.map(|repeat| v3::Repeat {
            width: duration::nanos(repeat.width),
            every: duration::nanos(repeat.every),
            left: repeat.left,
            due: repeat.due.map(Timestamp::nanos),
        }),
        is_detached: job.is_detached,
        dropped: dropped.collect(),
    }
}

/// One stored claim for each run of adjacent pins.
fn claims(claims: &[Claim], config: &Config) -> Vec<v3::Claim> {
    let mut stored = Vec::with_capacity(claims.len());
    for claim in claims {
        let [on, off] = [claim.on, claim.off].map(|value| config.drives(claim.output, value));
        stored.extend(on.zip(off).map(|(on, off)| v3::Claim {
            field: field(on.field),
            on: on.bits,
            off: off.bits,
        }));
    }
    stored
}

fn who(&Who { uid, pid, .. }: &Who) -> v3::Who {
    v3::Who { uid, pid }
}

fn kind(kind: Kind) -> v3::Kind {
    match kind {
        Kind::Set => v3::Kind::Set,
        Kind::Pulse { width } => v3::Kind::Pulse {
            width: duration::nanos(width),
        },
        Kind::Hold => v3::Kind::Hold,
    }
}

fn cause(why: &Cause) -> v3::Cause {
    match why {
        Cause::Command(what, by) => v3::Cause::Command(kind(*what), who(by)),
        Cause::PulseOver(by) => v3::Cause::PulseOver(who(by)),
        Cause::Flash(by) => v3::Cause::Flash(who(by)),
        Cause::Released(by) => v3::Cause::Released(who(by)),
        Cause::LeaseOver(by) => v3::Cause::LeaseOver(who(by)),
        Cause::Rule {
            key,
            about,
            tripped,
        } => v3::Cause::Rule {
            key: key.to_string(),
            about: about.as_deref().map(str::to_owned),
            tripped: *tripped,
            of_line: None,
        },
        Cause::AlongWith(line, why) => {
            let mut stored = cause(why);
            if let v3::Cause::Rule { of_line, .. } = &mut stored {
                *of_line = Some(line.to_string());
            }
            stored
        }
        Cause::Safe(by) => v3::Cause::Safe(by.as_ref().map(who)),
        Cause::Orphan => v3::Cause::Orphan,
        Cause::Fault => v3::Cause::Fault,
        Cause::Reinit(by) => v3::Cause::Reinit(who(by)),
        Cause::Initialize => v3::Cause::Initialize,
        Cause::ConfigChanged => v3::Cause::ConfigChanged,
        Cause::Heartbeat => v3::Cause::Heartbeat,
    }
}
