//! Reports the daemon's status to systemd, if systemd started it.

use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use sd_notify::NotifyState;

use crate::control::store::DaemonKind;
use crate::error::{Error, Result};
use crate::sys::process::{give_up_raw_io, spawn_helper};
use crate::time::Timestamp;

/// How many messages are queued while systemd is not reading. Further ones are dropped.
const MAX_WAITING: usize = 64;

pub(super) struct Systemd {
    /// A thread sends the messages, because a send blocks while systemd's socket is full.
    messages: Option<SyncSender<NotifyState<'static>>>,
    /// Half of the timeout of systemd's watchdog, if the unit has one.
    feed_period: Option<Duration>,
    next_feed: Timestamp,
}

impl Systemd {
    /// A temporary daemon sends nothing, because it runs in the unit of some script and not in its
    /// own.
    pub(super) fn new(kind: DaemonKind) -> Result<Self> {
        let listens = kind == DaemonKind::Service && std::env::var_os("NOTIFY_SOCKET").is_some();
        let (messages, waiting) = mpsc::sync_channel(MAX_WAITING);
        if listens {
            let pass_on = move || {
                give_up_raw_io();
                for message in waiting {
                    if let Err(cause) = sd_notify::notify(&[message]) {
                        log::warn!("cannot notify systemd: {cause}");
                    }
                }
            };
            spawn_helper("notify", pass_on).map_err(|cause| Error::io("start a thread", cause))?;
        }
        let watchdog = sd_notify::watchdog_enabled().filter(|_| listens);
        Ok(Self {
            messages: listens.then_some(messages),
            feed_period: watchdog.map(|keeper| keeper / 2),
            next_feed: Timestamp::ZERO,
        })
    }

    pub(super) fn notify(&self, message: NotifyState<'static>) {
        if let Some(messages) = &self.messages {
            let _ = messages.try_send(message);
        }
    }

    pub(super) fn next_feed(&self) -> Option<Timestamp> {
        self.feed_period.map(|_| self.next_feed)
    }

    /// Feeds systemd's watchdog, if that is due.
    pub(super) fn feed(&mut self, now: Timestamp) {
        if let Some(period) = self.feed_period.filter(|_| self.next_feed <= now) {
            self.next_feed = now + period;
            self.notify(NotifyState::Watchdog);
        }
    }
}
