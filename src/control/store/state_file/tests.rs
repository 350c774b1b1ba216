use std::fs;

use serde::de::DeserializeOwned;

use super::block::{self, word};
use super::file::{NAME, StateFile, boot_id};
use super::layout::{BOOT_ID, COUNTER, HEADER, SLOT_SIZE, decode_file};
use super::v3::{self, Kind, Phase, Stage};
use super::{encode, upgrade};
use crate::config::{Config, Field, Id, Output, Source};
use crate::control::plant::State;
use crate::control::store::RunDir;
use crate::error::{ErrorKind, Result};
use crate::time::Timestamp;

/// Written by a daemon of release 0.1.0 on the mock, which was then killed.
const V1: &[u8] = include_bytes!("../../../../tests/data/v1/record");
const V1_CONFIG: &str = include_str!("../../../../tests/data/v1/config.toml");

/// Opens the fixture from a run directory, after applying `edit` and correcting the header's
/// checksum.
fn open(edit: impl FnOnce(&mut Vec<u8>)) -> Result<Option<State>> {
    let folder = tempfile::tempdir().unwrap();
    let dir = RunDir::locate(Some(&folder.path().join("run")), false).unwrap();
    let mut bytes = V1.to_vec();
    bytes[BOOT_ID].copy_from_slice(&boot_id().unwrap());
    edit(&mut bytes);
    if let Some((head, sum)) = bytes
        .split_at_mut_checked(48)
        .filter(|(_, rest)| rest.len() >= 4)
    {
        sum[..4].copy_from_slice(&crc32fast::hash(head).to_le_bytes());
    }
    dir.create().unwrap();
    fs::write(dir.path().join(NAME), bytes).unwrap();
    Ok(StateFile::open(&dir)?.map(|(_, state)| state))
}

/// A state as a reader of its slot gets it.
fn stored(state: &State) -> v3::State {
    let slot = encode::state(state);
    let bytes = |at: usize, length: usize| Some(slot[at..at + length].to_vec());
    let stored = block::decode(&bytes, 0).unwrap().0;
    assert_eq!(block::encode(&stored), slot);
    stored
}

fn whole_file(state: &State) -> Vec<u8> {
    let (mut bytes, slots) = super::layout::encode(state, &[0; 36]);
    bytes.resize(slots.file_size(&state.config), 0);
    bytes
}

#[test]
fn the_config_and_record_of_format_1_open_whole() {
    let working = open(|_| ()).unwrap().unwrap();
    let (config, state) = (&working.config, stored(&working));
    let line = |name| config.line_named(name).unwrap().index();
    let named = |name| &config.lines[config.line_named(name).unwrap()];
    assert_eq!(config.text, V1_CONFIG);
    assert_eq!(config.file(), Some("/srv/plant/config.toml"));
    assert_eq!(state.stages, [const { Stage::Ready }; 5]);
    let modes = Vec::from_iter(state.chips.iter().map(|chip| chip.mode_word));
    assert_eq!(modes, [0x8b, 0x8b, 0x9a, 0x8b, 0x9d, 0x9b, 0x9b]);
    // The pump is on and active-low; the motor and the heater are off; the rest was pulled up.
    assert_eq!(state.latches[0], 0xf0);
    assert_eq!(named("speed").decode(|_| state.latches[8]), 9);
    assert_eq!(state.counts, [(line("flow"), 3)]);
    assert!(state.watchdogs[0].tripped);
    let (&[(on, since)], &[(off, stopped)]) = (&state.on_since[..], &state.off_since[..]) else {
        panic!("{state:?}");
    };
    assert_eq!((on, off), (line("pump"), line("forward")));
    let (minute, jobs) = (60_000_000_000, state.jobs.iter());
    let jobs: Vec<_> = jobs
        .map(|job| (job.kind.clone(), job.phase.clone()))
        .collect();
    let (start, end) = (Some(stopped + 120 * minute), Some(since + 10 * minute));
    assert_eq!(
        jobs,
        [
            (Kind::Set, Phase::Starting { at: start }),
            (
                Kind::Pulse { width: 10 * minute },
                Phase::Running { until: end }
            ),
            (Kind::Hold, Phase::Running { until: None }),
        ]
    );
    let siren = named("siren").pins.first();
    let (port, mask) = (siren.port.index() as u16, siren.mask);
    let (field, bits) = (v3::Field { port, mask }, 0);
    assert_eq!(
        (&state.faults[0].wrong, &state.offs[0].0),
        (&field.clone(), &v3::Drive { field, bits })
    );
    assert_eq!(stored(&decode_file(V1).unwrap()), state);
}

/// The current slot of a state file, as it is stored.
fn current_slot<T: DeserializeOwned>(file: &[u8]) -> T {
    let slot = file.len() - word(file, SLOT_SIZE) * usize::from(2 - file[COUNTER] % 2);
    let bytes = |at: usize, length: usize| Some(file[at..at + length].to_vec());
    block::decode(&bytes, slot).unwrap().0
}

/// The working state merges the resting levels that an upgrade lists, so those are left out.
fn assert_loses_nothing(state: &State, mut upgraded: v3::State) {
    let stored = stored(state);
    upgraded.resting.clone_from(&stored.resting);
    assert_eq!(stored, upgraded);
}

#[test]
fn the_working_state_loses_nothing_of_format_1() {
    let state = decode_file(V1).unwrap();
    assert_loses_nothing(&state, upgrade::format_1(current_slot(V1), &state.config));
}

#[test]
fn a_record_opens_though_its_file_would_be_refused_today() {
    let text = "card.rack = { model = 'pc-dio24', base = 0x210 }
        line.pump = { pin = 'A0', direction = 'output', max_on = '1s', initial = 'keep' }";
    assert!(Config::parse(Source::BuiltIn, text.into()).is_err());
    let config = Config::parse_active(Source::BuiltIn, text.into()).unwrap();
    let bytes = whole_file(&State::new(config.into(), Timestamp::ZERO));
    assert_eq!(decode_file(&bytes).unwrap().config.text, text);
}

#[test]
fn a_record_from_another_boot_is_void_whatever_its_version() {
    assert!(open(|bytes| bytes[12] ^= 1).unwrap().is_none());
    assert!(
        open(|bytes| (bytes[8], bytes[12]) = (4, b'x'))
            .unwrap()
            .is_none()
    );
}

#[test]
fn a_newer_record_is_refused_and_says_so() {
    let error = open(|bytes| bytes[8] = 4).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Record);
    assert!(error.to_string().contains("newer release"), "{error}");
}

#[test]
fn a_cut_or_changed_record_is_never_taken_for_a_good_one() {
    for length in [0, 7, 63, 64, 4096, V1.len() - 8] {
        let error = open(|bytes| bytes.truncate(length)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Record, "{length} bytes");
    }
    let slot = V1.len() - word(V1, SLOT_SIZE) * usize::from(2 - V1[COUNTER] % 2);
    for at in [0, SLOT_SIZE, HEADER, HEADER + 100, slot, slot + 20] {
        let error = open(|bytes| bytes[at] ^= 0x10).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Record, "byte {at}");
    }
}

#[test]
fn a_record_of_an_old_format_becomes_one_of_format_3_whole() {
    for (format, file) in [(1, V1), (2, V2)] {
        let old = decode_file(file).unwrap();
        let bytes = whole_file(&old);
        assert_eq!((word(file, 8), word(&bytes, 8)), (format, 3));
        let new = decode_file(&bytes).unwrap();
        assert_eq!(stored(&new), stored(&old));
        assert_eq!(new.config.text, old.config.text);
    }
}

/// Copied from a daemon of release 0.2.0 on the mock, in the middle of a hold.
const V2: &[u8] = include_bytes!("../../../../tests/data/v2/record");

#[test]
fn the_config_and_record_of_format_2_open_whole() {
    let state = decode_file(V2).unwrap();
    let config = &state.config;
    let line = |name| config.line_named(name).unwrap();
    assert_eq!(
        config.text,
        include_str!("../../../../tests/data/v2/config.toml")
    );
    assert_eq!(state.counts[&line("water")], 73_205);
    assert_eq!(Vec::from_iter(state.trips.clone()), [line("compressor")]);
    assert_eq!(
        Vec::from_iter(state.lifetime.restored.clone()),
        [line("pump"), line("water")]
    );
    let pump = state.usage[&line("pump")];
    assert_eq!((pump.starts, pump.on_time.as_secs() / 60), (2, 120));
    assert!(state.usage[&line("bed2")].starts == 1 && state.off_since.contains_key(&line("bed1")));
    // The pump's pin is stuck on. 987 in BCD has its two low digits on port B of chip 1.
    let offs = state.turn_offs.in_order();
    assert_eq!(offs[0].0.line(), Some(line("pump")));
    assert!(
        offs[0]
            .1
            .cause
            .to_string()
            .starts_with("rule only_while_any")
    );
    let (_, hold) = state.jobs.iter().next().unwrap();
    assert_eq!((hold.claims.len(), hold.claims[0].on), (1, 0x987));
    assert_eq!(state.chips.latches.get(3..5), Some(&[0xf9, 0x87][..]));
    assert_loses_nothing(&state, upgrade::format_2(current_slot(V2), config));
}

#[test]
fn the_pins_of_an_old_record_rest_where_they_were_found() {
    let state = decode_file(V2).unwrap();
    let resting = Vec::from_iter(state.chips.resting_levels());
    assert!(!resting.is_empty());
    for levels in resting {
        let mut pins = levels.field.each_pin();
        let latch = state.chips.latches[levels.field.port];
        let moves = |&pin: &Field| pin.extract(levels.bits) != pin.extract(latch);
        let has_line = |pin| state.config.lines_on(pin).next().is_some();
        assert_eq!(pins.find(|pin| moves(pin) && !has_line(*pin)), None);
    }
}

/// Written by `tests/data/v3/regenerate`.
const V3: &[u8] = include_bytes!("../../../../tests/data/v3/record");

#[test]
fn the_config_and_record_of_format_3_open_whole() {
    let state = decode_file(V3).expect("if format 3 is unreleased, run tests/data/v3/regenerate");
    let config = &state.config;
    let line = |name| config.line_named(name).unwrap();
    assert_eq!(
        config.text,
        include_str!("../../../../tests/data/v3/config.toml")
    );
    // The pump and the lamp are on, and A7 has left the level at which it was pulled up.
    assert_eq!(state.chips.latches.first(), Some(&0x76));
    let resting = Vec::from_iter(state.chips.resting_levels());
    assert_eq!((resting.len(), resting[0].bits & 0xf0), (1, 0xf0));
    assert_eq!(Vec::from_iter(state.lockouts.keys()), [&line("heater")]);
    assert_eq!(Vec::from_iter(&state.repeated), [&line("pump")]);
    let (_, hold) = state.jobs.iter().next().unwrap();
    assert_eq!(hold.kept_off, [Output::Line(line("router"))]);
    let (slots, cells) = V3.split_at(V3.len() - super::changes::size(config));
    assert_eq!(stored(&state), current_slot::<v3::State>(slots));
    let bytes = |at: usize, length| Some(cells.get(at..at + length)?.to_vec());
    let heater = super::changes::decode(&bytes, 0, line("heater"));
    assert_eq!((heater[0].value, &*heater[0].cause), (0, "rule max_on"));
    assert!(heater[1].value == 1 && heater[1].cause.starts_with("command set"));
}
