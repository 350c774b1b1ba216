//! Turns a client's lines and batches into requests, one at a time.

use super::connection::{Connection, Line};
use super::connection_limits::ClientClass;
use crate::control::engine::{Engine, PeerId, ReplyTo, RpcBatchId, may_be_urgent};
use crate::error::{Error, ErrorKind};
use crate::rpc::protocol::wire::{self, Id, Malformed};
use crate::rpc::protocol::{MAX_LINE, Request};

pub(super) enum Taken {
    /// There is no request, or the next must wait for the client's turn.
    Nothing,
    /// A batch has been opened, or something malformed has been answered.
    Handled,
    Request(ReplyTo, Request),
}

type Decoded = Result<wire::Decoded, Malformed>;

/// Takes the client's next request. With `only_urgent`, a request that is not urgent stays queued.
pub(super) fn take(
    client: &mut Connection,
    peer: PeerId,
    engine: &mut Engine,
    only_urgent: bool,
) -> Taken {
    // An overflow client's ordinary requests are only refused, so they need not wait for a turn.
    let is_overflow = client.class == ClientClass::OverflowClient;
    let decode = |text: &[u8], engine: &Engine| {
        let decoded = wire::decode_request(text);
        let can_wait = |(_, request, _): &wire::Decoded| !is_overflow && !engine.is_urgent(request);
        (!(only_urgent && decoded.as_ref().is_ok_and(can_wait))).then_some(decoded)
    };
    if let Some((batch, requests)) = &mut client.batch {
        let next = requests.front().map(|request| request.get().as_bytes());
        let Some(decoded) = next.and_then(|text| decode(text, engine)) else {
            return Taken::Nothing;
        };
        let batch = Some(*batch);
        requests.pop_front();
        client.batch.take_if(|(_, requests)| requests.is_empty());
        return address_reply(decoded, peer, batch, engine);
    }
    let decoded = match client.next_line() {
        None => return Taken::Nothing,
        Some(Line::TooLong) => Some(Err(too_long())),
        Some(Line::Whole(line)) if only_urgent && !may_be_urgent(line) => None,
        Some(Line::Whole(line)) if wire::is_batch(line) => match wire::split_batch(line) {
            Ok(requests) => {
                let batch = engine.peers.open_batch(peer, requests.len());
                client.batch = batch.map(|batch| (batch, requests.into()));
                return Taken::Handled;
            }
            Err(malformed) => Some(Err(malformed)),
        },
        Some(Line::Whole(line)) => decode(line, engine),
    };
    match decoded {
        Some(decoded) => address_reply(decoded, peer, None, engine),
        None => {
            client.put_back();
            Taken::Nothing
        }
    }
}

fn address_reply(
    decoded: Decoded,
    peer: PeerId,
    mut batch: Option<RpcBatchId>,
    engine: &mut Engine,
) -> Taken {
    match decoded {
        Ok((id, request, reason)) => {
            // The reply to a batch does not wait for the notifications in it to finish.
            if id == Id::Absent && batch.is_some() {
                engine.peers.answer(peer, batch.take(), |_| ());
            }
            Taken::Request(
                ReplyTo {
                    peer,
                    id,
                    batch,
                    reason,
                },
                request,
            )
        }
        Err(mut malformed) => {
            // A malformed notification gets no reply, so the log is the only trace of it.
            if let Some(method) = malformed.method.take() {
                engine.log_refusal(
                    method,
                    peer,
                    &Error::new(ErrorKind::Usage, &malformed.message),
                );
            }
            let complaint = |out: &mut Vec<u8>| wire::put_malformed(out, malformed);
            engine.peers.answer(peer, batch, complaint);
            Taken::Handled
        }
    }
}

fn too_long() -> Malformed {
    Malformed {
        id: Id::Null,
        code: wire::INVALID_REQUEST,
        message: format!(
            "the line is longer than the limit of {MAX_LINE} bytes (64 KiB); split the request"
        ),
        method: None,
    }
}
