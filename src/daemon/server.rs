//! The event loop. One thread owns the cards, and sleeps whenever nothing is due.

use std::collections::VecDeque;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::signal::Signal;
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

use super::connection::Connection;
use super::listener::Listener;
use super::notify;
use super::timers::{Alarm, Ticker};
use crate::engine::{Engine, PeerId};
use crate::error::{Error, Result};
use crate::site::monotonic;
use crate::store::catchable_signals;
use crate::time::Moment;

// Clients are labelled with their numbers, and the rest from the top down.
const LISTENER: u64 = u64::MAX;
const SIGNALS: u64 = u64::MAX - 1;
const ALARM: u64 = u64::MAX - 2;
const TICKER: u64 = u64::MAX - 3;
const INTERRUPTS: u64 = u64::MAX - 4;

/// How long to stop accepting when the process has no descriptor left at all.
const LISTENER_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Server {
    // Dropped first, so that no client connects to a daemon that has let the cards go.
    pub listener: Listener,
    pub clients: Vec<Option<Connection>>,
    pub engine: Engine,
    pub epoll: Epoll,
    /// Clients over the limit, oldest first.
    pub guests: Vec<PeerId>,
    /// Clients with requests that are read, but not run yet.
    pub backlog: VecDeque<PeerId>,
    pub scratch: Vec<u8>,
    signals: SignalFd,
    alarm: Alarm,
    ticker: Ticker,
    /// Half of systemd's watchdog time, and when to feed it next.
    watchdog: Option<(Duration, Moment)>,
    listen_again: Option<Moment>,
}

fn failed(cause: Errno) -> Error {
    Error::io("run the event loop", cause)
}

impl Server {
    /// The caller has blocked the signals. No card is touched.
    pub(super) fn new(mut engine: Engine, listener: Listener) -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(failed)?;
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        let signals = SignalFd::with_flags(&catchable_signals(), flags).map_err(failed)?;
        let (alarm, ticker) = (
            Alarm::new().map_err(failed)?,
            Ticker::new().map_err(failed)?,
        );
        let input = |label| EpollEvent::new(EpollFlags::EPOLLIN, label);
        epoll.add(&listener, input(LISTENER)).map_err(failed)?;
        epoll.add(&signals, input(SIGNALS)).map_err(failed)?;
        epoll.add(&alarm.fd, input(ALARM)).map_err(failed)?;
        epoll.add(&ticker.fd, input(TICKER)).map_err(failed)?;
        epoll
            .add(engine.interrupt_fd()?, input(INTERRUPTS))
            .map_err(failed)?;
        Ok(Self {
            listener,
            clients: Vec::new(),
            engine,
            epoll,
            guests: Vec::new(),
            backlog: VecDeque::new(),
            scratch: vec![0; 16 * 1024],
            signals,
            alarm,
            ticker,
            watchdog: sd_notify::watchdog_enabled().map(|time| (time / 2, Moment::ZERO)),
            listen_again: None,
        })
    }

    /// Serves until a signal says to stop.
    pub(super) fn run(&mut self) -> Result<()> {
        let mut events = [EpollEvent::empty(); 128];
        loop {
            self.deliver();
            let chores = [
                self.guest_deadline(),
                self.listen_again,
                self.watchdog.map(|w| w.1),
            ];
            let wake = chores
                .into_iter()
                .chain([self.engine.next_wake()])
                .flatten()
                .min();
            self.ticker.set(self.engine.scan_period()).map_err(failed)?;
            let overdue = wake.is_some_and(|wake| wake <= monotonic());
            if !overdue {
                self.alarm.set(wake).map_err(failed)?;
            }
            let timeout = match overdue || !self.backlog.is_empty() {
                true => EpollTimeout::ZERO,
                false => EpollTimeout::NONE,
            };
            let count = match self.epoll.wait(&mut events, timeout) {
                Err(Errno::EINTR) => 0,
                count => count.map_err(failed)?,
            };
            if overdue {
                self.on_alarm();
            }
            for event in &events[..count] {
                if count > 1 {
                    self.keep_time(monotonic());
                }
                match event.data() {
                    LISTENER => {}
                    SIGNALS if self.on_signals() => return Ok(()),
                    SIGNALS => {}
                    ALARM => {
                        self.on_alarm();
                        self.alarm.acknowledge();
                    }
                    TICKER => self.on_ticker(),
                    INTERRUPTS => self.engine.serve_interrupts(),
                    peer => self.on_client(peer as PeerId, event.events()),
                }
            }
            // Last, since a new client may get the number of one whose events are still listed.
            if events[..count].iter().any(|event| event.data() == LISTENER) {
                self.accept();
            }
            for _ in 0..self.backlog.len() {
                self.keep_time(monotonic());
                if let Some(peer) = self.backlog.pop_front() {
                    self.turn(peer);
                }
            }
        }
    }

    /// Runs the scan and the timers if they are due. Busy stretches call this between requests.
    pub(super) fn keep_time(&mut self, now: Moment) {
        if self.engine.next_wake().is_some_and(|wake| wake <= now) {
            self.engine.tick();
            self.deliver();
        }
        if self.ticker.next().is_some_and(|next| next <= now) {
            self.on_ticker();
            self.deliver();
        }
    }

    fn on_ticker(&mut self) {
        match self.ticker.take() {
            0 => {}
            periods => self.engine.scan(periods),
        }
    }

    fn on_alarm(&mut self) {
        self.engine.tick();
        let now = monotonic();
        if let Some((period, next)) = self.watchdog.as_mut().filter(|w| w.1 <= now) {
            *next = now + *period;
            notify(&[NotifyState::Watchdog]);
        }
        while self
            .guest_deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            self.dismiss_guest();
        }
        if self.listen_again.take_if(|at| *at <= now).is_some() {
            self.listen(EpollFlags::EPOLLIN);
        }
    }

    pub(super) fn pause_listening(&mut self) {
        self.listen_again = Some(monotonic() + LISTENER_PAUSE);
        self.listen(EpollFlags::empty());
    }

    fn listen(&self, interest: EpollFlags) {
        if let Err(cause) = self
            .epoll
            .modify(&self.listener, &mut EpollEvent::new(interest, LISTENER))
        {
            log::error!("{}", failed(cause));
        }
    }

    /// Says whether to stop.
    fn on_signals(&mut self) -> bool {
        use Signal::{SIGABRT, SIGHUP, SIGINT, SIGPWR, SIGQUIT, SIGTERM, SIGXCPU};
        while let Ok(Some(info)) = self.signals.read_signal() {
            match Signal::try_from(info.ssi_signo.cast_signed()) {
                Ok(SIGHUP) => {
                    notify(&[NotifyState::Reloading]);
                    if let Err(error) = self.engine.reload() {
                        log::error!("reload: {error}");
                    }
                    notify(&[NotifyState::Ready]);
                }
                Ok(signal @ (SIGTERM | SIGINT | SIGQUIT | SIGABRT | SIGPWR | SIGXCPU)) => {
                    log::info!("stopping on {signal}");
                    return true;
                }
                // That includes Ctrl-Z: a suspended daemon would end no pulse.
                _ => {}
            }
        }
        false
    }
}
