use std::cell::Cell;

use super::*;

const FORMAT_1: &str = include_str!("../../../../tests/data/totals-1.json");
const FORMAT_2: &str = include_str!("../../../../tests/data/totals-2.json");

fn file_with(text: &[u8]) -> (tempfile::TempDir, TotalsFile) {
    let folder = tempfile::tempdir().unwrap();
    let file = TotalsFile {
        folder: folder.path().to_owned(),
        name: "totals.json".into(),
    };
    fs::write(file.path(), text).unwrap();
    (folder, file)
}

fn water(count: u64) -> NamedTotal {
    let mut entry = NamedTotal::default();
    (entry.name, entry.total.count) = ("water".into(), count);
    entry
}

fn only(totals: Vec<NamedTotal>) -> Saved {
    let trips = Default::default();
    Saved { totals, trips }
}

fn save(file: &TotalsFile, count: u64) -> Result<()> {
    file.save(|| Ok(Some(only(vec![water(count)]))))
}

#[test]
fn format_1_opens_whole_however_an_editor_saved_it() {
    let windows = format!("\u{feff}{}", FORMAT_1.replace('\n', "\r\n"));
    for text in [FORMAT_1, &windows] {
        let totals = file_with(text.as_bytes()).1.load().unwrap();
        let [pump, water] = totals.totals.try_into().unwrap();
        assert_eq!((&*pump.name, &*water.name), ("pump", "water"));
        assert_eq!(
            (pump.total.starts, pump.total.on_time.as_secs()),
            (412, 9_000)
        );
        assert_eq!(water.total.count, 73_205);
    }
}

#[test]
fn format_2_opens_whole_and_is_written_only_while_there_are_trips() {
    let mut saved = file_with(FORMAT_2.as_bytes()).1.load().unwrap();
    let trips = Vec::from_iter(saved.trips.iter().map(|t| format!("{} {}", t.kind, t.name)));
    assert_eq!(trips, ["feedback forward", "watchdog script", "latch stop"]);
    assert_eq!(saved.totals[0].total.count, 73_205);
    assert_eq!(encode(&saved), FORMAT_2);
    saved.trips.clear();
    let text = encode(&saved);
    assert!(text.contains("\"format\": 1") && !text.contains("trips"));
}

#[test]
fn no_cut_or_changed_file_gives_other_totals_or_trips() {
    for text in [FORMAT_1, FORMAT_2].map(str::as_bytes) {
        let good = decode(text, Path::new("")).ok();
        for at in 0..text.len() {
            let mut changed = text.to_vec();
            changed[at] ^= 1;
            for bytes in [&changed[..], &text[..at]] {
                let read = decode(bytes, Path::new("")).ok();
                assert!(read.is_none() || read == good, "byte {at}");
            }
        }
    }
}

#[test]
fn damage_is_reported_with_its_cause() {
    let long_key = format!(r#"{{"format":1,"{}":1}}"#, "x".repeat(100_000));
    for (text, cause) in [
        ("", "is empty"),
        ("\0\0\0\0", "not UTF-8 text"),
        (r#"{"format":1,"li"#, "cut short at line 1"),
        (r#"{"format":1,"lines":{},}"#, "trailing comma"),
        (r#"{"format":1,"lines":{"a":{"cuont":1}}}"#, "`cuont`"),
        (r#"{"format":1,"lines":{"a":{"count":-1}}}"#, "`-1`"),
        (r#"{"format":1,"crc32":1,"lines":{}}"#, "crc32"),
        (&long_key, "unknown field"),
    ] {
        let error = file_with(text.as_bytes()).1.load().unwrap_err();
        assert!(error.reason().contains(cause), "{error}");
        assert!(error.reason().len() < 400, "{error}");
    }
}

#[test]
fn totals_that_share_a_name_come_back_in_their_order() {
    let (_folder, file) = file_with(FORMAT_1.as_bytes());
    let totals = only((1..=12).map(water).collect());
    file.save(|| Ok(Some(totals.clone()))).unwrap();
    assert_eq!(file.load(), Ok(totals));
}

#[test]
fn a_file_that_is_damaged_after_it_was_loaded_is_kept_and_replaced() {
    let (_folder, file) = file_with(b"{ \"format\": 1, \"li");
    save(&file, 7).unwrap();
    assert_eq!(file.load(), Ok(only(vec![water(7)])));
    assert!(fs::read(file.beside(".damaged")).unwrap().ends_with(b"li"));
}

#[test]
fn a_newer_format_is_never_written_over() {
    let (_folder, file) = file_with(b"{ \"format\": 3 }");
    let refusal = save(&file, 7).unwrap_err();
    assert!(refusal.reason().contains("format 3"), "{refusal}");
}

#[test]
fn a_save_that_was_stopped_neither_blocks_nor_overwrites_a_later_one() {
    let (folder, file) = file_with(FORMAT_1.as_bytes());
    let latest = Cell::new(1);
    let stopped_once = || {
        let count = latest.replace(2);
        if count == 1 {
            save(&file, 2).unwrap();
            assert_eq!(file.load(), Ok(only(vec![water(2)])));
        }
        Ok(Some(only(vec![water(count)])))
    };
    file.save(stopped_once).unwrap();
    assert_eq!(file.load(), Ok(only(vec![water(2)])));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn a_file_that_everyone_could_read_becomes_private_though_no_total_has_changed() {
    let (_folder, file) = file_with(encode(&only(vec![water(7)])).as_bytes());
    fs::set_permissions(file.path(), Permissions::from_mode(0o644)).unwrap();
    save(&file, 7).unwrap();
    assert_eq!(file.path().metadata().unwrap().mode() & 0o777, 0o640);
}
