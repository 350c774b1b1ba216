//! One client's socket: reads lines of limited length, and writes without blocking.

use std::collections::VecDeque;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::sys::epoll::EpollFlags;
use nix::sys::socket::{MsgFlags, recv, send};
use serde_json::value::RawValue;

use super::connection_limits::ClientClass;
use super::slow_requests::SlowRequests;
use crate::control::engine::RpcBatchId;
use crate::rpc::protocol::MAX_LINE;

/// Buffers that have grown beyond this are freed once they are empty.
const KEEP: usize = 16 * 1024;
/// The most that one call sends. A full socket gets room only when the client has read all that one
/// call sent, so small pieces show that a slow client is still reading.
const PIECE: usize = 4096;

/// One client's socket, and the input that has been read from it but not yet run.
pub(super) struct Connection {
    pub stream: UnixStream,
    input: Vec<u8>,
    /// `input[taken..searched]` is the start of a line.
    taken: usize,
    searched: usize,
    /// Where the line that was last taken starts.
    last_line: usize,
    /// Whether the rest of an oversized line is being thrown away.
    skipping: bool,
    /// The client will send no more.
    pub finished: bool,
    /// The client can receive no more.
    pub gone: bool,
    pub class: ClientClass,
    /// The requests of a batch that have not run yet. They run before any further line is read.
    pub batch: Option<(RpcBatchId, VecDeque<Box<RawValue>>)>,
    pub slow_requests: SlowRequests,
    /// Whether the client is waiting for another turn to run lines that have already been read.
    pub queued: bool,
    pub interest: EpollFlags,
}

pub(super) enum Line<'a> {
    Whole(&'a [u8]),
    TooLong,
}

impl Connection {
    pub(super) fn new(stream: UnixStream, class: ClientClass) -> Self {
        Self {
            stream,
            input: Vec::new(),
            taken: 0,
            searched: 0,
            last_line: 0,
            skipping: false,
            finished: false,
            gone: false,
            class,
            batch: None,
            slow_requests: SlowRequests::default(),
            queued: false,
            interest: EpollFlags::EPOLLIN,
        }
    }

    /// Whether there is input that has not been looked at.
    pub(super) fn has_unread_lines(&self) -> bool {
        self.batch.is_some() || self.searched < self.input.len()
    }

    /// Reads once, if all earlier lines have been taken.
    pub(super) fn fill(&mut self, scratch: &mut [u8]) {
        if self.finished || self.has_unread_lines() {
            return;
        }
        self.slow_requests.renew();
        self.input.drain(..self.taken);
        (self.taken, self.searched) = (0, self.input.len());
        if self.input.is_empty() && self.input.capacity() > KEEP {
            self.input = Vec::new();
        }
        match recv(self.stream.as_raw_fd(), scratch, MsgFlags::MSG_DONTWAIT) {
            Err(Errno::EAGAIN | Errno::EINTR) => {}
            Ok(count @ 1..) => {
                self.input.reserve_exact(count);
                self.input.extend_from_slice(&scratch[..count]);
            }
            Ok(0) | Err(_) => {
                self.finished = true;
                // The last line needs no newline.
                self.input.extend((!self.input.is_empty()).then_some(b'\n'));
            }
        }
    }

    pub(super) fn next_line(&mut self) -> Option<Line<'_>> {
        loop {
            let start = self.taken;
            let newline = memchr::memchr(b'\n', &self.input[self.searched..]);
            let end = newline.map_or(self.input.len(), |offset| self.searched + offset);
            self.searched = end + usize::from(newline.is_some());
            let (skipped, too_long) = (self.skipping, end - start > MAX_LINE);
            if newline.is_some() || skipped || too_long {
                self.taken = self.searched;
                self.skipping = newline.is_none();
            }
            match newline {
                _ if too_long && !skipped => return Some(Line::TooLong),
                None => return None,
                Some(_) if skipped || self.input[start..end].trim_ascii().is_empty() => {}
                Some(_) => {
                    self.last_line = start;
                    return Some(Line::Whole(&self.input[start..end]));
                }
            }
        }
    }

    /// Makes the whole line that was just taken the next one again.
    pub(super) fn put_back(&mut self) {
        (self.taken, self.searched) = (self.last_line, self.last_line);
    }

    /// Sends the client no more, and goes on taking its requests. If it reads again, it finds the
    /// end of the stream.
    pub(super) fn stop_sending(&mut self, output: &mut Vec<u8>) {
        // This fails only if the client has gone already.
        let _ = self.stream.shutdown(Shutdown::Write);
        self.gone = true;
        self.flush(output);
    }

    /// Sends as much as the socket accepts without blocking, and removes that from `output`.
    /// Returns whether it sent anything.
    pub(super) fn flush(&mut self, output: &mut Vec<u8>) -> bool {
        let (flags, mut sent) = (MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL, 0);
        while sent < output.len() && !self.gone {
            let piece = &output[sent..output.len().min(sent + PIECE)];
            match send(self.stream.as_raw_fd(), piece, flags) {
                Ok(count) => sent += count,
                Err(Errno::EAGAIN | Errno::EINTR) => break,
                Err(_) => self.gone = true,
            }
        }
        output.drain(..sent);
        if self.gone {
            output.clear();
        }
        if output.is_empty() && output.capacity() > 2 * KEEP {
            *output = Vec::new();
        }
        sent > 0
    }
}
