//! Enforces the 8255A's recovery time, tRV, between one access and the next.

use std::time::Instant;

use crate::sys::tsc;

const RECOVERY_NS: u64 = 850;
/// How long the processor's counter is calibrated against the clock before it replaces the clock.
const CALIBRATION_NS: u64 = 2_000_000;
/// No processor reads the system clock in less than 10 ns, so this many reads take the recovery time.
const READS_IN_RECOVERY: u64 = RECOVERY_NS / 10;

pub(super) trait Clocks {
    fn nanoseconds(&self) -> u64;
    /// A cheap counter of unknown rate. It is read only if it is steady: it may not exist at all.
    fn counter(&self) -> u64;
    fn counter_is_steady(&self) -> bool;
}

pub(super) struct SystemClocks(pub(super) Instant);

impl Clocks for SystemClocks {
    fn nanoseconds(&self) -> u64 {
        self.0.elapsed().as_nanos() as u64
    }

    #[inline]
    fn counter(&self) -> u64 {
        tsc::read()
    }

    fn counter_is_steady(&self) -> bool {
        tsc::is_steady()
    }
}

enum Source {
    /// The clock, while the counter's rate is measured from these first readings.
    Calibrating {
        counter: u64,
        nanoseconds: u64,
    },
    Clock,
    Counter,
    /// The clock advances only once per tick, as the `jiffies` clock source does. Time is measured
    /// by counting reads of it instead.
    Reads,
}

/// Reading the system clock can cost more than the wait itself, so the pacer moves to the
/// processor's counter once it knows that counter's rate.
pub(super) struct Pacer<C> {
    clocks: C,
    source: Source,
    /// The recovery time, and the end of the last access, in the source's unit.
    gap: u64,
    last: u64,
}

impl<C: Clocks> Pacer<C> {
    pub(super) fn new(clocks: C) -> Self {
        let counter = clocks.counter_is_steady().then(|| clocks.counter());
        let nanoseconds = clocks.nanoseconds();
        let mut pacer = Self {
            clocks,
            source: counter.map_or(Source::Clock, |counter| Source::Calibrating {
                counter,
                nanoseconds,
            }),
            gap: RECOVERY_NS,
            last: nanoseconds,
        };
        // This detects a coarse clock now, before its first tick could be mistaken for a
        // measurement.
        pacer.wait();
        pacer
    }

    /// Runs `access` no sooner than tRV after the last one ended.
    #[inline]
    pub(super) fn pace<T>(&mut self, access: impl FnOnce() -> T) -> T {
        self.wait();
        let result = access();
        self.last = self.now();
        if let Source::Calibrating {
            counter,
            nanoseconds,
        } = self.source
            && self.last - nanoseconds >= CALIBRATION_NS
        {
            self.calibrate(counter, self.last - nanoseconds);
        }
        result
    }

    #[inline]
    fn wait(&mut self) {
        if let Source::Counter = self.source {
            // A counter that steps back wraps to a long time, so this cannot hang.
            while self.clocks.counter().wrapping_sub(self.last) < self.gap {}
            return;
        }
        let mut still_reads = 0;
        while still_reads < READS_IN_RECOVERY {
            let elapsed = self.clocks.nanoseconds() - self.last;
            if elapsed == 0 || matches!(self.source, Source::Reads) {
                still_reads += 1;
            } else if elapsed >= self.gap {
                return;
            }
        }
        self.source = Source::Reads;
    }

    #[inline]
    fn now(&self) -> u64 {
        match self.source {
            Source::Counter => self.clocks.counter(),
            _ => self.clocks.nanoseconds(),
        }
    }

    /// The counter's two readings enclose the clock's, so an error can only lengthen the gap.
    #[cold]
    fn calibrate(&mut self, first: u64, elapsed_ns: u64) {
        let counter = self.clocks.counter();
        let ticks = u128::from(counter.wrapping_sub(first));
        let gap = (ticks * u128::from(RECOVERY_NS)).div_ceil(elapsed_ns.into());
        // Outside 100 MHz to 10 GHz, a suspend or a long preemption spoilt the measurement.
        let plausible = u128::from(RECOVERY_NS / 10)..=u128::from(RECOVERY_NS * 10);
        if plausible.contains(&gap) {
            (self.source, self.gap, self.last) = (Source::Counter, gap as u64, counter);
        } else {
            self.source = Source::Clock;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, time::Duration};

    use super::*;

    /// Time that passes only when it is read: 40 ns for the clock, 5 ns for the counter.
    #[derive(Default)]
    struct Bench {
        now: Cell<u64>,
        clock_reads: Cell<u32>,
        ticks_per_ns: u64,
        steady: bool,
        /// The step in which the clock moves, if it is coarse.
        tick: Cell<Option<u64>>,
    }

    impl Bench {
        fn pass(&self, ns: u64) -> u64 {
            self.now.set(self.now.get() + ns);
            self.now.get()
        }

        /// The idle time before each of `count` back-to-back accesses of 1 µs.
        fn gaps(&self, pacer: &mut Pacer<&Self>, count: usize) -> Vec<u64> {
            let mut access = || pacer.pace(|| (self.pass(0), self.pass(1000)));
            let spans: Vec<_> = (0..=count).map(|_| access()).collect();
            spans.windows(2).map(|pair| pair[1].0 - pair[0].1).collect()
        }
    }

    impl Clocks for &Bench {
        fn nanoseconds(&self) -> u64 {
            self.clock_reads.set(self.clock_reads.get() + 1);
            let now = self.pass(40);
            self.tick.get().map_or(now, |tick| now - now % tick)
        }

        fn counter(&self) -> u64 {
            assert!(self.steady, "a counter that may not exist was read");
            self.pass(5) * self.ticks_per_ns
        }

        fn counter_is_steady(&self) -> bool {
            self.steady
        }
    }

    #[test]
    fn accesses_are_850_ns_apart_and_little_more_whatever_the_counter() {
        for (ticks_per_ns, steady, takes_over) in [
            (1, true, true),
            (5, true, true),
            (3, false, false),
            (0, true, false),
            (900, true, false),
        ] {
            let bench = Bench {
                ticks_per_ns,
                steady,
                ..Bench::default()
            };
            let mut pacer = Pacer::new(&bench);
            let gaps = bench.gaps(&mut pacer, 3000);
            assert!(gaps.iter().all(|gap| (850..1000).contains(gap)), "{gaps:?}");

            let before = bench.clock_reads.get();
            bench.gaps(&mut pacer, 10);
            assert_eq!(bench.clock_reads.get() == before, takes_over);
        }
    }

    #[test]
    fn a_clock_that_moves_once_a_tick_gives_neither_a_short_gap_nor_a_tick_long_one() {
        for steady in [false, true] {
            let bench = Bench {
                ticks_per_ns: 1,
                steady,
                tick: Cell::new(Some(4_000_000)),
                ..Bench::default()
            };
            // These span several ticks.
            let gaps = bench.gaps(&mut Pacer::new(&bench), 5000);
            assert!(gaps.iter().all(|gap| (850..4000).contains(gap)), "{gaps:?}");
        }
    }

    #[test]
    fn an_access_after_a_pause_does_not_wait() {
        let bench = Bench::default();
        let mut pacer = Pacer::new(&bench);
        pacer.pace(|| ());
        let asked = bench.pass(5000);
        assert_eq!(pacer.pace(|| bench.pass(0)), asked + 40);
    }

    #[test]
    fn the_system_clocks_never_give_a_short_gap() {
        let mut pacer = Pacer::new(SystemClocks(Instant::now()));
        let times: Vec<_> = (0..6000).map(|_| pacer.pace(Instant::now)).collect();
        let shortest = times.windows(2).map(|pair| pair[1] - pair[0]).min();
        assert!(shortest >= Some(Duration::from_nanos(850)), "{shortest:?}");
    }
}
