//! Which requests go ahead of those that wait for a turn.

use super::router::Engine;
use super::wish::Wish;
use crate::plant::Plant;
use crate::protocol::Request;

/// The methods of the requests that [`Engine::is_urgent`] can pick.
const METHODS: [&str; 10] = [
    "safe",
    "release",
    "renew",
    "internal.open",
    "info",
    "hello",
    "identify",
    "set",
    "toggle",
    "bsr",
];

/// Spares the decoding of most lines that [`Engine::is_urgent`] would not pick.
pub(crate) fn may_be_urgent(line: &[u8]) -> bool {
    let mut strings = line.split(|&byte| byte == b'"');
    strings.any(|string| METHODS.iter().any(|method| method.as_bytes() == string))
}

/// Whether a request only turns outputs off.
pub(super) fn only_turns_off(plant: &Plant, request: &Request) -> bool {
    let only_off = |wish: Wish| wish.resolve(plant).is_ok_and(|(c, _)| wish.is_only_off(&c));
    match request {
        Request::Safe(_) | Request::Release(_) => true,
        Request::Set(p) => Wish::set(plant, p).is_ok_and(only_off),
        Request::Toggle(p) => Wish::toggle(plant, p).is_ok_and(only_off),
        Request::Bsr(p) => Wish::bsr(plant, p).is_ok_and(only_off),
        _ => false,
    }
}

impl Engine {
    /// Whether a request only turns outputs off, must come before that, or renews a lease.
    pub(crate) fn is_urgent(&self, request: &Request) -> bool {
        use Request as R;
        matches!(
            request,
            R::Info(_) | R::Hello(_) | R::Identify(_) | R::Open(_) | R::Renew(_)
        ) || only_turns_off(&self.controller.plant, request)
    }
}
