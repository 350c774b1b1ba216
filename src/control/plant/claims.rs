//! Converts the lines and pins that a request names into claims on whole outputs.

use std::collections::BTreeSet;

use super::jobs::Claim;
use super::model::Plant;
use crate::config::{Drive, Field, LineId, Output, Target};
use crate::error::{Error, Result, bail, error};

impl Plant {
    /// Refuses targets that name a pin twice, or that a command may not write.
    pub(crate) fn check_targets(&self, targets: &[Target]) -> Result<()> {
        if targets.len() > 1 {
            self.check_each_pin_once(targets)?;
        }
        for target in targets {
            for field in target.pins.fields() {
                self.check_direction(target, field)?;
            }
            let mut heartbeats = self.rule_index.heartbeats.iter();
            if let Some(&line) = heartbeats.find(|&&l| self.config().lines[l].pins == target.pins) {
                return Err(self.heartbeat_refusal(line));
            }
        }
        Ok(())
    }

    /// Whether all pins of a target are outputs.
    pub(crate) fn is_writable(&self, target: &Target) -> bool {
        let mut fields = target.pins.fields();
        fields.all(|field| field.mask & !self.state.chips.output_pins(field.port) == 0)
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
                "read it with `get`, or change its direction in the config file"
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
            "make it an output with a line in the config file, or with `dio8255 mode {}{group}=out`",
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
    /// Turning a whole port off is never refused. A heartbeat line on that port is skipped, and the
    /// daemon keeps driving it.
    pub(crate) fn claims(&self, levels: &[Drive]) -> Result<Vec<Claim>> {
        let mut claims = self.split(levels);
        let mut heartbeats = claims.extract_if(.., |claim| self.is_heartbeat(claim.output));
        let written = heartbeats.find(|claim| !claim.is_off());
        drop(heartbeats);
        match written.and_then(|claim| claim.output.line()) {
            Some(line) => Err(self.heartbeat_refusal(line)),
            None => Ok(claims),
        }
    }

    /// The claims for these levels that turn a line off, or that end a pin's pulse or hold.
    pub(crate) fn turn_offs(&self, levels: &[Drive]) -> Vec<Claim> {
        let ends = |output| match output {
            Output::Line(_) => !self.is_heartbeat(output),
            Output::Pin(_) => self.state.jobs.claiming(output).next().is_some(),
        };
        let mut claims = self.split(levels);
        claims.retain(|claim| claim.is_off() && ends(claim.output));
        claims
    }

    /// The names of the lines that these claims turn off, and that are on now.
    pub(crate) fn lines_to_turn_off(&self, claims: &[Claim]) -> Vec<String> {
        let turn_offs = claims.iter().filter(|claim| claim.is_off());
        let lines = turn_offs.filter_map(|claim| claim.output.line());
        let on = lines.filter(|&line| self.state.chips.is_on(line));
        on.map(|line| self.config().lines[line].name.to_string())
            .collect()
    }

    /// Whether the named line is off, and a read-back has confirmed it.
    pub(crate) fn is_confirmed_off(&self, name: &str) -> bool {
        self.config().line_named(name).is_some_and(|line| {
            !self.state.chips.is_on(line) && !self.state.turn_offs.contains(Output::Line(line))
        })
    }

    fn is_heartbeat(&self, output: Output) -> bool {
        let line = output.line().map(|line| &self.config().lines[line]);
        line.is_some_and(|line| line.heartbeat.is_some())
    }

    /// Makes one claim for each output that the levels touch. An output's other pins keep their
    /// levels.
    fn split(&self, levels: &[Drive]) -> Vec<Claim> {
        let (config, mut by_port) = (self.config(), Vec::new());
        let mut bytes = self.state.chips.latches.clone();
        for drive in levels {
            bytes[drive.field.port] = drive.onto(bytes[drive.field.port]);
            drive.merge_into(&mut by_port);
        }
        let mut seen = BTreeSet::new();
        let outputs = by_port.iter().flat_map(|d| config.outputs_on(d.field));
        let outputs = outputs.filter(|output| match *output {
            Output::Line(l) => !config.lines[l].pins.has_several_runs() || seen.insert(l),
            Output::Pin(_) => true,
        });
        let claim = |output| Claim {
            output,
            on: config.value_of(output, |port| bytes[port]),
            off: self.at_rest(output),
        };
        outputs.map(claim).collect()
    }

    /// A target's value during a pulse: on for a line, and the opposite of the resting level for a
    /// pin.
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
                "{} holds a number, or is part of one, so its pulse needs a value", target.label;
                "give one, as in {}=1", target.label
            ),
        }
    }
}
