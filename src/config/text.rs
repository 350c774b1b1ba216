//! Turns a file's bytes into text, as editors on any system save it.

use encoding_rs::UTF_8;

use super::parse::Source;
use crate::error::{Result, bail};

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
    let (text, encoding, is_malformed) = UTF_8.decode(bytes);
    let malformed = is_malformed.then(|| text.find(char::REPLACEMENT_CHARACTER));
    // UTF-16 without a byte-order mark reads as UTF-8 with many NULs.
    if let Some(end) = malformed.flatten().into_iter().chain(text.find('\0')).min() {
        let (line, name) = (1 + text[..end].matches('\n').count(), encoding.name());
        bail!(Config, "{source}:{line}: this is not {name} text"; "save the file as UTF-8");
    }
    if text.contains('\r') {
        return Ok(text.replace("\r\n", "\n").replace('\r', "\n"));
    }
    Ok(text.into_owned())
}
