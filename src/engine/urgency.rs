//! Which requests go ahead of those that wait for a turn.

use super::router::Engine;
use super::wish::Wish;
use crate::protocol::Request;

/// The methods of the requests that [`Engine::is_urgent`] can pick.
const METHODS: [&str; 7] = ["safe", "release", "info", "hello", "set", "toggle", "bsr"];

/// Spares the decoding of most lines that [`Engine::is_urgent`] would not pick.
pub(crate) fn may_be_urgent(line: &[u8]) -> bool {
    let mut strings = line.split(|&byte| byte == b'"');
    strings.any(|string| METHODS.iter().any(|method| method.as_bytes() == string))
}

impl Engine {
    /// Whether a request only turns outputs off, or asks what must be known before that.
    pub(crate) fn is_urgent(&self, request: &Request) -> bool {
        let plant = &self.controller.plant;
        let only_off = |wish: Wish| wish.resolve(plant).is_ok_and(|(c, _)| wish.is_only_off(&c));
        match request {
            Request::Safe(_) | Request::Release(_) | Request::Info(_) | Request::Hello(_) => true,
            Request::Set(p) => Wish::set(plant, p).is_ok_and(only_off),
            Request::Toggle(p) => Wish::toggle(plant, p).is_ok_and(only_off),
            Request::Bsr(p) => Wish::bsr(plant, p).is_ok_and(only_off),
            _ => false,
        }
    }
}
