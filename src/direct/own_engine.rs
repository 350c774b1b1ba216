//! An engine in this process, for one client.

use std::rc::Rc;

use crate::backend::Role;
use crate::engine::{Engine, Opening, PeerId};
use crate::error::Result;
use crate::plant::Who;
use crate::protocol::{Incoming, wire};
use crate::store::Lock;

/// The only client of a direct engine.
pub(super) const PEER: PeerId = 0;

/// Opens an engine under the lock; `None` if `opening` is out of date, and must be read again.
pub(super) fn open_engine(opening: Opening, lock: &Rc<Lock>) -> Result<Option<Engine>> {
    let mut engine = Engine::open(opening, lock.clone(), Role::Direct)?;
    if let Some(engine) = &mut engine {
        engine.begin_direct(Who::new(nix::unistd::getuid().as_raw(), std::process::id()));
    }
    Ok(engine)
}

/// Decodes what the engine has put out, as a client of the socket would.
pub(super) fn take_messages(engine: &mut Engine) -> Result<Vec<Incoming>> {
    let output = engine.output(PEER).map(std::mem::take).unwrap_or_default();
    let lines = output.split(|&byte| byte == b'\n');
    let decoded = lines.filter(|line| !line.is_empty());
    let messages = decoded.filter_map(|line| wire::decode_incoming(line).transpose());
    messages.collect()
}
