//! `count`: shows, resets and presets the edge counts.

use std::collections::HashMap;
use std::sync::Arc;

use super::clock::Schedule;
use super::controller::Controller;
use crate::config::{Config, LineId, Target};
use crate::control::plant::Who;
use crate::error::{Result, bail, error};
use crate::rpc::protocol::reply::Counts;
use crate::rpc::protocol::request;

/// Serves `count`. For each count that has been reset or preset, it stores how many scans its card
/// had missed by then.
#[derive(Default)]
pub(super) struct Counters(HashMap<Arc<str>, u64>);

fn counted(config: &Config, target: &Target) -> Result<LineId> {
    let line = target
        .line
        .filter(|&line| config.lines[line].count.is_some());
    line.ok_or_else(|| {
        error!(
            Name,
            "{} is not counted", target.label; "add count = \"rising\" to its line in the config file"
        )
    })
}

/// A line, and the count that it is to have.
type Preset = (LineId, u64);

/// The lines to show, and the presets.
fn look_up(config: &Config, params: &request::Count) -> Result<(Vec<LineId>, Vec<Preset>)> {
    let mut presets: Vec<Preset> = Vec::new();
    for (name, count) in &params.set.0 {
        let line = counted(config, &config.target(name)?)?;
        if presets.iter().any(|&(other, _)| other == line) {
            bail!(Usage, "{name} is preset twice"; "name it once");
        }
        presets.push((line, *count));
    }
    if params.reset && !presets.is_empty() {
        bail!(Usage, "counts cannot be reset and preset at once"; "preset them to 0 instead");
    }
    let targets = config.targets(&params.names)?;
    let lines = targets.iter().map(|target| counted(config, target));
    let shown = match (params.names.is_empty(), presets.is_empty()) {
        (false, _) => lines.collect::<Result<_>>()?,
        (true, true) => lines.flatten().collect(),
        (true, false) => presets.iter().map(|&(line, _)| line).collect(),
    };
    Ok((shown, presets))
}

impl Counters {
    pub(super) fn count(
        &mut self,
        params: &request::Count,
        who: &Who,
        controller: &mut Controller,
        schedule: &Schedule,
    ) -> Result<Counts> {
        let config = controller.config().clone();
        let (shown, presets) = look_up(&config, params)?;
        if !controller.plant.is_service() {
            bail!(NeedsDaemon, "only the daemon counts edges"; "start `dio8255 serve`");
        }
        let (mut counts, mut missed_scans) = (Vec::new(), 0);
        let missed = |line: LineId| {
            schedule.missed_scans(config.card_of(config.lines[line].pins.first().port))
        };
        for &id in &shown {
            let (name, preset) = (&config.lines[id].name, presets.iter().find(|p| p.0 == id));
            let count = preset.map_or_else(|| present_count(controller, id), |p| Ok(p.1))?;
            counts.push((name.to_string(), count));
            let since_set = missed(id).saturating_sub(self.0.get(name).copied().unwrap_or(0));
            missed_scans = missed_scans.max(if preset.is_some() { 0 } else { since_set });
        }
        let resets = shown.iter().filter(|_| params.reset).map(|&line| (line, 0));
        for (line, count) in resets.chain(presets) {
            let name = &config.lines[line].name;
            log::info!("count of {name} set to {count}, for {who}");
            controller.plant.set_count(line, count);
            self.0.insert(name.clone(), missed(line));
        }
        Ok(Counts {
            counts: counts.into_iter().collect(),
            missed_scans,
        })
    }
}

fn present_count(controller: &Controller, line: LineId) -> Result<u64> {
    let known = controller.state().total(line, controller.now());
    known.map(|total| total.count).ok_or_else(|| {
        let name = &controller.config().lines[line].name;
        let unread = || error!(Record, "the saved totals have not been read"; "try again");
        let why = controller.saver.trouble().cloned().unwrap_or_else(unread);
        why.about(format_args!("the count of {name} is not known"))
    })
}
