//! The checks that only a `pulse` request needs.

use std::time::Duration;

use crate::duration::Show;
use crate::error::{Error, Result, bail, error};
use crate::plant::{Claim, Plant, Repeat};
use crate::protocol::Span;
use crate::protocol::request::Pulse;

/// Faster pulses would keep the daemon from its other work.
const MIN_PERIOD: Duration = Duration::from_millis(1);

/// Checks a pulse's times, and returns its schedule if it repeats.
pub(super) fn schedule(params: &Pulse) -> Result<Option<Repeat>> {
    let width = params.duration.0;
    if width.is_zero() {
        bail!(Value, "a pulse cannot last no time"; "give a duration such as 10ms");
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
            "give a longer period, which counts from one start to the next"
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

/// The error with which a pulse to off ends if it takes a line from another pulse or a hold.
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
