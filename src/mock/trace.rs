//! Conformance traces: steps for a chip, one a line, with what it should answer.

use super::model::{Chip, Part};
use crate::{
    chip::Port,
    error::{Result, bail, error},
};

/// The result of replaying a trace.
#[derive(Debug, Default, Eq, PartialEq)]
pub(crate) struct Replay {
    pub(crate) steps: usize,
    pub(crate) mismatches: Vec<Mismatch>,
}

/// A step whose expected bits the chip did not give.
#[derive(Debug, Eq, PartialEq)]
pub(crate) struct Mismatch {
    /// Counted from 1.
    pub(crate) line: usize,
    pub(crate) step: String,
    pub(crate) got: u8,
}

/// Runs a trace on a new 8255A.
pub(crate) fn replay(text: &str) -> Result<Replay> {
    let mut chip = Chip::new(Part::Nmos8255A);
    let mut replay = Replay::default();
    for (line, text) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let step = text
            .split('#')
            .next()
            .unwrap_or_default()
            .to_ascii_lowercase();
        let words: Vec<_> = step.split_whitespace().collect();
        if words.is_empty() {
            continue;
        }
        replay.steps += 1;
        if let Some(got) =
            run(&mut chip, &words).map_err(|error| error.about(format_args!("line {line}")))?
        {
            replay.mismatches.push(Mismatch {
                line,
                step: words.join(" "),
                got,
            });
        }
    }
    Ok(replay)
}

/// Runs one step. Gives the chip's byte if that is not the expected one.
fn run(chip: &mut Chip, words: &[&str]) -> Result<Option<u8>> {
    match *words {
        ["reset"] => chip.reset(),
        ["write", "ctl", value] => chip.write_register(3, byte(value)?),
        ["write", name, value] => chip.write_register(port(name)? as u8, byte(value)?),
        [verb @ ("drive" | "read" | "pins"), name, masked] => {
            let port = port(name)?;
            let Some((bits, mask)) = masked.split_once('/') else {
                bail!(Usage, "{} has no mask", quote(masked); "write it as in 0x05/0x0f");
            };
            let (bits, mask) = (byte(bits)?, byte(mask)?);
            let got = match verb {
                "read" => chip.read_register(port as u8),
                "pins" => chip.pins(port),
                _ => {
                    chip.drive(port, mask, bits);
                    return Ok(None);
                }
            };
            return Ok(((got ^ bits) & mask != 0).then_some(got));
        }
        _ => bail!(
            Usage,
            "{} is not a step", quote(&words.join(" "));
            "use `reset`, `write REGISTER 0xNN`, or `read`, `drive` or `pins` with `PORT \
             0xNN/0xMM`"
        ),
    }
    Ok(None)
}

fn port(name: &str) -> Result<Port> {
    match name {
        "a" => Ok(Port::A),
        "b" => Ok(Port::B),
        "c" => Ok(Port::C),
        _ => bail!(Usage, "{} is not a port", quote(name); "use a, b or c, or ctl in a write"),
    }
}

fn byte(text: &str) -> Result<u8> {
    text.strip_prefix("0x")
        .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
        .and_then(|digits| u8::from_str_radix(digits, 16).ok())
        .ok_or_else(|| error!(Usage, "{} is not a byte", quote(text); "use 0x00 to 0xff"))
}

/// The start of a user's text, escaped.
fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(40).collect::<String>())
}
