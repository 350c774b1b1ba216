//! An engine in this process, for one client.

use std::rc::Rc;

use crate::engine::{Engine, PeerId};
use crate::error::Result;
use crate::plant::Who;
use crate::protocol::{Incoming, wire};
use crate::store::{Choice, Lock, RunDir};

/// The only client of a direct engine.
pub(super) const PEER: PeerId = 0;

/// Brings the engine in `slot` up to date with the record, or opens one. The caller holds the lock.
pub(super) fn open_engine<'a>(
    slot: &'a mut Option<Engine>,
    dir: &RunDir,
    lock: &Rc<Lock>,
    choice: &Choice,
) -> Result<&'a mut Engine> {
    if let Some(engine) = slot {
        return engine.sync().map(|()| engine);
    }
    let mut engine = Engine::open(dir.clone(), lock.clone(), choice.clone(), false)?;
    engine.begin_direct(Who {
        uid: nix::unistd::getuid().as_raw(),
        pid: std::process::id(),
    });
    Ok(slot.insert(engine))
}

/// Decodes what the engine has put out, as a client of the socket would.
pub(super) fn take_messages(engine: &mut Engine) -> Result<Vec<Incoming>> {
    let output = engine.output(PEER).map(std::mem::take).unwrap_or_default();
    let lines = output.split(|&byte| byte == b'\n');
    let decoded = lines.filter(|line| !line.is_empty());
    let messages = decoded.filter_map(|line| wire::decode_incoming(line).transpose());
    messages.collect()
}
