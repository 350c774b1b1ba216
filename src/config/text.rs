//! Turns a file's bytes into text, as editors on any system save it.

use encoding_rs::{DecoderResult, Encoding, UTF_8};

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
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (mut decoder, bytes) = (encoding.new_decoder_without_bom_handling(), &bytes[mark..]);
    // This is `None` only for a length that overflows.
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or_default());
    let (outcome, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
    // UTF-16 without a byte-order mark reads as UTF-8 with many NULs.
    let valid = text.split('\0').next().unwrap_or("");
    if outcome != DecoderResult::InputEmpty || valid.len() < text.len() {
        let (line, name) = (1 + valid.matches('\n').count(), encoding.name());
        bail!(Config, "{source}:{line}: this is not {name} text"; "save the file as UTF-8");
    }
    text.shrink_to_fit();
    if text.contains('\r') {
        return Ok(text.replace("\r\n", "\n").replace('\r', "\n"));
    }
    Ok(text)
}
