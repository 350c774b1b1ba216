//! The keys that say how many chips a card has, where they lie and what they can do.

use super::{
    base,
    keys::{Checked, Keys, blame, only_generic, refuse},
    layout::{Buffers, Class, Layout},
    model::{Bus, Model},
};
use crate::error::{Error, error};

/// The most chips that a card may have when the user describes its layout.
const MAX_CHIPS: i64 = 32;
/// The last offset at which a described chip may start.
const MAX_OFFSET: u16 = 0xff00;
const MAX_STRIDE: u16 = 64;
/// Chips whose bases lie further apart than this are taken to be on different cards.
const MAX_GAP: u16 = 0x20;

/// The model's layout, as the keys change it.
pub(super) fn layout(entry: &Model, keys: &Keys, warnings: &mut Vec<Error>) -> Checked<Layout> {
    let model = entry.key;
    let mut layout = entry.layout();
    if entry.is_generic() {
        layout.stride = described_stride(keys)?;
        layout.offsets = described_offsets(keys, layout.stride)?;
    } else if keys.offsets.is_some() {
        return Err(only_generic("offsets", model));
    } else if keys.stride.is_some() {
        return Err(only_generic("stride", model));
    } else if entry.bus == Bus::Comedi {
        layout.offsets = described_offsets(keys, 1)?;
    } else if let Some(chips) = keys.chips.filter(|&chips| chips != layout.chips() as i64) {
        match entry.fewer_chips {
            Some(fewer) if chips == i64::from(fewer) => layout.offsets.truncate(fewer.into()),
            Some(fewer) => refuse!(
                "chips",
                "a {model} has {} chips, or {fewer} by its jumper, not {chips}",
                layout.chips()
            ),
            None => return Err(only_generic("chips", model)),
        }
    }
    match (keys.real_chips, entry.class) {
        (Some(true), _) if entry.tolerates_real_chips => {
            layout.stated_real = true;
            warnings.push(error!(Config,
                "a {model} has buffers, which intercept bit set/reset words, so \
                 `real_chips` is wrong and no stream can move a byte"; "remove it"
            ));
        }
        (Some(true), Class::Real | Class::Unconfirmed) if !entry.snoops_control => {
            layout.class = Class::Real;
        }
        (Some(true), _) => refuse!(
            "real_chips",
            "a {model} is known not to have bare 8255s, so modes 1 and 2 cannot work on it";
            "remove `real_chips`"
        ),
        (Some(false), Class::Real | Class::Fpga) => layout.class = Class::Unconfirmed,
        _ => {}
    }
    if keys.tristate == Some(true) {
        if entry.buffers != Buffers::Tristate {
            refuse!(
                "tristate",
                "a {model} is not known to have a TST/BEN jumper";
                "remove `tristate`, and if the card has that jumper, set it to BEN"
            );
        }
        layout.buffers = Buffers::Tristate;
    }
    Ok(layout)
}

/// Converts a `base` that lists one base per chip, as `comedi_config` takes them, into `base` and
/// `offsets`.
pub(super) fn expand_bases(entry: &Model, keys: &Keys) -> Checked<Keys> {
    let mut keys = keys.clone();
    let is_list = |base: &mut String| base.contains(',') && entry.is_isa();
    let Some(list) = keys.base.take_if(is_list) else {
        return Ok(keys);
    };
    let mut items: Vec<&str> = list.split(',').map(str::trim).collect();
    // A zero ends Comedi's list.
    while items.len() > 1 && matches!(items.last(), Some(&("" | "0" | "0x0"))) {
        items.pop();
    }
    let first = base::parse(items[0]).map_err(blame("base"))?;
    let bases: Result<Vec<u16>, _> = items.iter().map(|item| base::parse(item)).collect();
    if !entry.is_generic() {
        let model = entry.key;
        let own = entry.offsets.iter().map(|&at| first.wrapping_add(at));
        if items.len() > 1 && !bases.is_ok_and(|bases| own.eq(bases)) {
            refuse!(
                "base",
                "a {model} has one base";
                "write {model}@{first:#x} or `base = {first:#x}`. Comedi's other options are \
                 `irq` and `chips` in the card's table"
            );
        }
        keys.base = Some(format!("{first:#x}"));
        return Ok(keys);
    }
    let bases = bases.map_err(blame("base"))?;
    if keys.offsets.is_some() {
        refuse!("offsets", "`base` lists the chips already"; "give one base");
    }
    let mut sorted = bases.clone();
    sorted.sort_unstable();
    if let Some(&[low, high]) = sorted.windows(2).find(|two| two[1] - two[0] > MAX_GAP) {
        refuse!(
            "base",
            "{low:#x} and {high:#x} are too far apart for one card";
            "name each as a card of its own, as in `dio8255 init generic@{low:#x} \
             generic@{high:#x}`"
        );
    }
    keys.base = Some(format!("{:#x}", sorted[0]));
    keys.offsets = Some(bases.iter().map(|&at| (at - sorted[0]).into()).collect());
    Ok(keys)
}

fn described_stride(keys: &Keys) -> Checked<u16> {
    let written = keys.stride.unwrap_or(1);
    match u16::try_from(written) {
        Ok(stride @ 1..=MAX_STRIDE) => Ok(stride),
        _ => refuse!(
            "stride",
            "a chip's registers lie 1 to {MAX_STRIDE} bytes apart, not {written}"
        ),
    }
}

fn described_offsets(keys: &Keys, stride: u16) -> Checked<Vec<u16>> {
    let allowed = 1..=MAX_CHIPS;
    let Some(written) = &keys.offsets else {
        let chips = keys.chips.unwrap_or(1);
        if !allowed.contains(&chips) {
            refuse!("chips", "a card has 1 to {MAX_CHIPS} chips, not {chips}");
        }
        return Ok((0..chips as u16).map(|chip| 4 * stride * chip).collect());
    };
    let count = written.len() as i64;
    if !allowed.contains(&count) {
        refuse!("offsets", "give 1 to {MAX_CHIPS} offsets, one per chip");
    }
    if let Some(chips) = keys.chips.filter(|&chips| chips != count) {
        refuse!("chips", "`chips` is {chips} but `offsets` has {count}"; "give one offset per chip");
    }
    let mut offsets: Vec<u16> = Vec::new();
    for &offset in written {
        let Some(offset) = u16::try_from(offset).ok().filter(|&o| o <= MAX_OFFSET) else {
            refuse!("offsets", "offset {offset} is outside 0-{MAX_OFFSET:#x}");
        };
        // With a stride, one chip's registers may lie between another's.
        let collides = |other: &&u16| {
            let apart = other.abs_diff(offset);
            apart < 4 * stride && apart % stride == 0
        };
        if let Some(other) = offsets.iter().find(collides) {
            refuse!(
                "offsets",
                "the chips at {other:#x} and {offset:#x} overlap";
                "each takes four registers"
            );
        }
        offsets.push(offset);
    }
    Ok(offsets)
}
