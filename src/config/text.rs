//! Turns a file's bytes into text, as editors on any system save it.

use super::source::Source;
use crate::error::{Result, bail, error};

/// The largest configuration file.
pub(crate) const MAX_BYTES: usize = 1 << 20;

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and makes every line end a newline.
pub(crate) fn decode(source: &Source, bytes: &[u8]) -> Result<String> {
    if bytes.len() > MAX_BYTES {
        bail!(
            Config,
            "{source}: the file is larger than the limit of 1 MiB";
            "is it the right file?"
        );
    }
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        let text = String::from_utf16(&units).ok().filter(|_| odd.is_empty());
        text.ok_or_else(|| error!(Config, "{source}: broken UTF-16"; "save the file as UTF-8"))
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match std::str::from_utf8(rest) {
            Ok(text) if !text.contains('\0') => text.to_owned(),
            other => {
                let valid = other.map_or_else(|cause| cause.valid_up_to(), |_| 0);
                let line = 1 + rest[..valid].iter().filter(|&&b| b == b'\n').count();
                bail!(Config, "{source}:{line}: this is not UTF-8 text"; "save the file as UTF-8");
            }
        },
    };
    if text.contains('\r') {
        return Ok(text.replace("\r\n", "\n").replace('\r', "\n"));
    }
    Ok(text)
}
