//! The bodies of the fuzz targets in `tests/fuzz`. Each passes arbitrary bytes to one parser, which
//! must not panic, and checks the input that the parser accepts.

use serde_json::Value as Json;

use crate::config::{self, Config, Line, Source};
use crate::control::plant::{Plant, Role};
use crate::control::store::state_file;
use crate::mock;
use crate::rpc::protocol::{Value, wire};
use crate::time::{Timestamp, duration};

/// Parses a config file. If it is accepted, every line can be found by name, and no two lines share
/// a pin.
pub fn config(bytes: &[u8]) {
    let source = Source::File("fuzz.toml".into());
    match config::decode(&source, bytes).and_then(|text| Config::parse(source, text)) {
        Ok(config) => {
            for (index, line) in config.lines.entries() {
                assert_eq!(config.target(&line.name).unwrap().line, Some(index));
                let shares = |other: &&Line| line.pins.fields().any(|f| other.pins.overlaps(f));
                assert_eq!(config.lines.iter().filter(shares).count(), 1);
            }
        }
        Err(error) => assert!(error.to_string().starts_with("fuzz.toml"), "{error}"),
    }
}

/// Parses `NAME=VALUE`, as on the command line. An accepted value must read back from its pins.
pub fn pins(bytes: &[u8]) {
    const TOML: &str = r#"
        card.rack = { model = "cio-dio48", base = 0x300 }
        card.shed = { model = "pc-dio24", base = 0x210 }
        line.pump = { pin = "shed:A0", direction = "output", active_low = true }
        line.speed = { pin = "rack:1.C1-C3", direction = "output", active_low = true }
    "#;
    thread_local!(static CONFIG: Config = Config::parse(Source::BuiltIn, TOML.into()).unwrap());

    let text = String::from_utf8_lossy(bytes);
    let (name, value) = text.split_once('=').unwrap_or((&text, "0"));
    let outcome = CONFIG.with(|config| {
        let target = config.target(name)?;
        let field = target.pins.first();
        assert!(config.ports().any(|port| port == field.port));
        let value = target.accept(&Value::from(value))?;
        let byte = config.encode(&target, value).next().unwrap().onto(0x5a);
        assert_eq!(config.decode(&target, |_| byte), value);
        assert_eq!((byte ^ 0x5a) & !field.mask, 0);
        crate::error::Result::Ok(())
    });
    outcome.unwrap_or_else(assert_printable);
}

/// Parses a duration. An accepted duration must parse to the same value after it is printed.
pub fn durations(bytes: &[u8]) {
    match duration::parse(&String::from_utf8_lossy(bytes)) {
        Ok(parsed) => {
            let shown = duration::Show(parsed).to_string();
            assert_eq!(duration::parse(&shown), Ok(parsed));
        }
        Err(error) => assert_printable(error),
    }
}

/// Parses one socket line, as a request and as a reply. A response must be one line of JSON, and a
/// request must be unchanged after it is encoded and decoded.
pub fn socket(bytes: &[u8]) {
    let line = bytes.split(|&byte| byte == b'\n').next().unwrap_or(bytes);
    let _ = wire::decode_incoming(line);
    let mut out = Vec::new();
    match wire::decode_request(line) {
        Ok((id, request, _)) => {
            wire::put_request(&mut out, 1, request.method(), &request);
            assert_eq!(wire::decode_request(&out).unwrap().1, request);
            out.clear();
            wire::put_result(&mut out, &id, &Json::Null);
        }
        Err(malformed) => wire::put_malformed(&mut out, malformed),
    }
    if let Some(reply) = out.strip_suffix(b"\n") {
        assert!(!reply.contains(&b'\n'));
        serde_json::from_slice::<&serde_json::value::RawValue>(reply).unwrap();
    }
}

/// Parses the bytes of a Modbus connection. Every response must be exactly one whole frame.
#[cfg(feature = "modbus")]
pub fn modbus(bytes: &[u8]) {
    use crate::bridge::modbus::frame::{Split, split};

    let mut bytes = bytes.to_vec();
    loop {
        let frame = match split(&mut bytes) {
            Split::Frame(frame) => frame,
            Split::Foreign => continue,
            Split::Partial | Split::Broken => return,
        };
        assert!(!frame.query(false).is_ok_and(|query| query.values.is_some()));
        let mut response = match frame.query(true) {
            Ok(query) => {
                let count = usize::from(query.count);
                assert!(query.values.is_none_or(|values| values.len() == count));
                frame.answer(&vec![1; count])
            }
            Err(code) => frame.refuse(code),
        };
        assert!(matches!(split(&mut response), Split::Frame(_)) && response.is_empty());
    }
}

/// Parses and replays a trace, which also drives the chip model through arbitrary sequences of
/// steps.
pub fn traces(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    match mock::replay(&text) {
        Ok(replay) => assert!(replay.mismatches.len() <= replay.steps),
        Err(error) => assert_printable(error),
    }
}

/// Decodes the bytes as a whole state file, and then as the state inside a state file with correct
/// checksums. `Plant` must be able to run on any state that is accepted.
pub fn record(bytes: &[u8]) {
    let _ = state_file::decode_file(bytes);

    let block = |body: &[u8]| {
        let head = [body.len() as u32, crc32fast::hash(body)].map(u32::to_le_bytes);
        let mut block = [head.as_flattened(), body].concat();
        block.resize(block.len().next_multiple_of(8), 0);
        block
    };
    let text = include_str!("../examples/vent/config.toml");
    let built_in = 2_u8;
    let config = block(&postcard::to_stdvec(&(built_in, text)).unwrap());
    let slot = block(bytes);
    let mut file = [&b"dio8255\n"[..], &1u32.to_le_bytes(), &[0; 36]].concat();
    file.extend(crc32fast::hash(&file).to_le_bytes());
    file.extend((slot.len() as u32).to_le_bytes());
    file.extend([&[0; 8][..], &config, &slot, &slot].concat());
    if let Ok(state) = state_file::decode_file(&file) {
        let mut plant = Plant::new(state, Role::Service);
        plant.next_deadline(Timestamp::ZERO);
        plant.end_abandoned_jobs(Timestamp::ZERO);
        plant.end_abandoned_lines();
        plant.next_action(Timestamp::ZERO);
    }
}

/// A message may quote its input, but never a control character of it.
fn assert_printable(error: crate::error::Error) {
    assert!(!error.to_string().contains(char::is_control), "{error:?}");
}
