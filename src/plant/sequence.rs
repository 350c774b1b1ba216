//! Puts changes of outputs in order, and packs them into as few port writes as that order allows.
//!
//! A line comes on after every output that it depends on, and goes off before it. Each write is
//! read back before the next, so a heater stays off if its fan's pin does not follow.

use std::collections::{BTreeMap, BTreeSet};

use super::cause::Cause;
use super::chips::Chips;
use super::links::{Links, conditions};
use crate::config::{Config, Drive, LineId, Output, PortId};

/// A new value for one output.
#[derive(Clone, Debug)]
pub(super) struct Change {
    pub output: Output,
    pub before: u32,
    pub after: u32,
    /// Whether it ends the output, and is not a request to have it on.
    pub is_off: bool,
    pub cause: Cause,
}

impl Change {
    pub(super) fn on(chips: &Chips, output: Output, after: u32, cause: Cause) -> Self {
        Self {
            output,
            before: chips.value(output),
            after,
            is_off: false,
            cause,
        }
    }

    pub(super) fn off(chips: &Chips, output: Output, after: u32, cause: Cause) -> Self {
        Self {
            is_off: true,
            ..Self::on(chips, output, after, cause)
        }
    }
}

/// One write of one port.
#[derive(Debug)]
pub(crate) struct Step {
    pub drive: Drive,
    /// Whether the port is to be read before the write, as well as after it.
    pub read_first: bool,
    /// The changes that this write completes.
    pub(super) changes: Vec<Change>,
}

pub(super) fn steps(config: &Config, links: &Links, changes: Vec<Change>) -> Vec<Step> {
    let mut waves: BTreeMap<usize, Vec<Change>> = BTreeMap::new();
    let depths = match links.go_by_outputs {
        true => depths(&followers(config, links, &changes)),
        false => vec![0; changes.len()],
    };
    for (change, depth) in changes.into_iter().zip(depths) {
        waves.entry(depth).or_default().push(change);
    }
    let waves = waves.into_values();
    waves.flat_map(|wave| pack(config, wave)).collect()
}

/// For each change, the changes that must come after it.
fn followers(config: &Config, links: &Links, changes: &[Change]) -> Vec<Vec<usize>> {
    let places = changes.iter().enumerate();
    let places = places.filter_map(|(place, change)| Some((change.output.line()?, place)));
    let places: BTreeMap<LineId, usize> = places.collect();
    let dependents = places.keys().flat_map(|&line| &links.dependents[line]);
    let mut followers = vec![Vec::new(); changes.len()];
    for &line in dependents.collect::<BTreeSet<_>>() {
        // The changes that make a condition of this line hold, and those that make one fail.
        let (mut gains, mut losses) = (Vec::new(), Vec::new());
        for condition in conditions(&config.lines[line]) {
            let Some(&place) = places.get(&condition.line) else {
                continue;
            };
            let Change { before, after, .. } = changes[place];
            match (before == condition.value, after == condition.value) {
                (false, true) => gains.push(place),
                (true, false) => losses.push(place),
                _ => {}
            }
        }
        match places.get(&line).copied() {
            Some(own) if changes[own].after == 0 => followers[own].extend(losses),
            own => {
                for &gain in &gains {
                    followers[gain].extend(own);
                }
                // A line that stays on is handed over: the new condition comes before the old goes.
                if let Some(&gain) = gains.first() {
                    followers[gain].extend(losses);
                }
            }
        }
    }
    followers
}

/// For each change, the length of the longest chain of changes that must come before it. Those that
/// wait for each other in a circle come last, together.
fn depths(followers: &[Vec<usize>]) -> Vec<usize> {
    let mut waits_for = vec![0_usize; followers.len()];
    for &follower in followers.iter().flatten() {
        waits_for[follower] += 1;
    }
    let mut depths = vec![usize::MAX; followers.len()];
    let mut wave = Vec::from_iter((0..followers.len()).filter(|&c| waits_for[c] == 0));
    for depth in 0.. {
        if wave.is_empty() {
            break;
        }
        for change in std::mem::take(&mut wave) {
            depths[change] = depth;
            for &follower in &followers[change] {
                waits_for[follower] -= 1;
                wave.extend((waits_for[follower] == 0).then_some(follower));
            }
        }
    }
    depths
}

/// One write a port, in the order of the changes, except that writes with only offs go first. A
/// line of several runs of pins gets writes of its own, back to back.
fn pack(config: &Config, wave: Vec<Change>) -> Vec<Step> {
    let mut groups: Vec<Vec<Step>> = Vec::new();
    let mut shared: BTreeMap<PortId, usize> = BTreeMap::new();
    for change in wave {
        let drives = config.drives(change.output, change.after);
        let group = match drives[..] {
            [only] => *shared.entry(only.field.port).or_insert(groups.len()),
            _ => groups.len(),
        };
        groups.resize_with(groups.len().max(group + 1), Vec::new);
        let steps = &mut groups[group];
        for drive in drives {
            match steps.last_mut() {
                Some(step) if step.drive.field.port == drive.field.port => step.drive.absorb(drive),
                _ => steps.push(Step {
                    drive,
                    read_first: false,
                    changes: Vec::new(),
                }),
            }
        }
        if let Some(last) = steps.last_mut() {
            last.changes.push(change);
        }
    }
    groups.sort_by_key(|steps| steps.iter().flat_map(|s| &s.changes).any(|c| !c.is_off));
    groups.into_iter().flatten().collect()
}
