//! Turns what a request names into claims on whole outputs.

use std::collections::BTreeSet;

use super::jobs::Claim;
use super::owner::Plant;
use crate::config::{Drive, Field, LineId, Output, Target};
use crate::error::{Error, Result, bail, error};

impl Plant {
    /// Refuses targets that name a pin twice, or that a command may not write.
    pub(crate) fn check_targets(&self, targets: &[Target]) -> Result<()> {
        self.check_each_pin_once(targets)?;
        for target in targets {
            for field in target.pins.fields() {
                self.check_direction(target, field)?;
            }
            let mut heartbeats = self.links.heartbeats.iter();
            if let Some(&line) = heartbeats.find(|&&l| self.config().lines[l].pins == target.pins) {
                return Err(self.heartbeat_refusal(line));
            }
        }
        Ok(())
    }

    fn check_each_pin_once(&self, targets: &[Target]) -> Result<()> {
        let mut named = self.config().for_each_port(0);
        for target in targets {
            for field in target.pins.fields() {
                if named[field.port] & field.mask != 0 {
                    let first = targets.iter().find(|first| first.pins.overlaps(field));
                    bail!(
                        Usage,
                        "a pin is named twice, by {} and by {}",
                        first.unwrap_or(target).label, target.label;
                        "name each pin once"
                    );
                }
                named[field.port] |= field.mask;
            }
        }
        Ok(())
    }

    fn check_direction(&self, target: &Target, field: Field) -> Result<()> {
        let (config, name) = (self.config(), &target.label);
        let outputs = self.state.chips.output_pins(field.port);
        let inputs = Field::new(field.port, field.mask & !outputs);
        if inputs.mask == 0 {
            return Ok(());
        }
        let group = config.group(inputs);
        if inputs != field {
            bail!(Input, "{name} is partly an input"; "name its output pins alone");
        } else if config.lines_on(group).next().is_some() {
            bail!(
                Input,
                "{name} is an input, so it cannot be written";
                "read it with `get`, or change its direction in the file"
            );
        }
        let group = match group.mask {
            0x0f => "CL".to_owned(),
            0xf0 => "CU".to_owned(),
            _ => group.to_string(),
        };
        bail!(
            Input,
            "{name} is an input";
            "make it an output with a line in the file, or with `dio8255 mode {}{group}=out`",
            config.prefix(field.chip())
        )
    }

    fn heartbeat_refusal(&self, line: LineId) -> Error {
        error!(
            Refused,
            "{} is a heartbeat, which only the daemon writes", self.config().lines[line].name;
            "leave it out, or stop the daemon to stop it"
        )
    }

    /// The value that an output has when no job drives it.
    fn at_rest(&self, output: Output) -> u32 {
        match (output, self.state.jobs.running_on(output)) {
            (Output::Line(_), _) => 0,
            (Output::Pin(_), Some((_, claim))) => claim.off,
            (Output::Pin(_), None) => self.state.chips.value(output),
        }
    }

    /// Splits pin levels into claims, a port at a time in the order in which they are named.
    ///
    /// Turning a whole port off is never refused, so a heartbeat on it is then left to the daemon.
    pub(crate) fn claims(&self, levels: &[Drive]) -> Result<Vec<Claim>> {
        let (config, mut by_port) = (self.config(), Vec::new());
        let mut bytes = self.state.chips.latches.clone();
        for drive in levels {
            bytes[drive.field.port] = drive.onto(bytes[drive.field.port]);
            drive.merge_into(&mut by_port);
        }
        let (mut claims, mut seen) = (Vec::new(), BTreeSet::new());
        for output in by_port.iter().flat_map(|d| config.outputs_on(d.field)) {
            let claim = Claim {
                output,
                on: config.value_of(output, |port| bytes[port]),
                off: self.at_rest(output),
            };
            match output.line() {
                Some(line) if config.lines[line].heartbeat.is_some() => match claim.is_off() {
                    true => {}
                    false => return Err(self.heartbeat_refusal(line)),
                },
                Some(line) if config.lines[line].pins.has_several_runs() && !seen.insert(line) => {}
                _ => claims.push(claim),
            }
        }
        Ok(claims)
    }

    /// A target's value during a pulse: a line is on, and a pin leaves the level at which it rests.
    pub(crate) fn pulse_value(&self, target: &Target) -> Result<u32> {
        let config = self.config();
        match config.outputs_on(target.pins.first()).next() {
            Some(output) if target.pins.width() == 1 && config.pins_of(output) == target.pins => {
                let levels = config.drives(output, self.at_rest(output) ^ 1);
                let byte = levels.fold(0, |byte, drive| drive.onto(byte));
                Ok(config.decode(target, |_| byte))
            }
            _ => bail!(
                Value,
                "{} holds a number, or is part of one, so it cannot be pulsed", target.label;
                "use `hold` with a value"
            ),
        }
    }
}
