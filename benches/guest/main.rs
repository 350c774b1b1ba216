//! dio8255 beside Comedi and a bare `outb`, in one QEMU guest. Run it with `tests/guest/run --bench`.
//!
//! The times are emulated, so only their ratios mean anything.

mod cycles;
#[doc(hidden)]
#[path = "../../tests/guest/rig/mod.rs"]
pub mod rig;
mod timing;

use std::env;

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

use rig::{Card, Guest, Model, host};

/// One measurement beside its reference.
struct Row {
    work: String,
    ours: f64,
    beside: &'static str,
    theirs: f64,
    /// Ours over theirs. For times it is the median of the rounds' ratios.
    ratio: f64,
    /// The highest ratio that meets the target, if the row has one.
    limit: Option<f64>,
}

fn main() -> dio8255::Result<()> {
    if let [_, verb, card, count] = &env::args().collect::<Vec<_>>()[..]
        && verb == timing::VERB
    {
        return timing::time_library(card, count.parse().expect("a count"));
    }

    stay_on_one_cpu();
    let card = Card::new(Model::isa(0x210));
    let guest = Guest::with(&[&card])
        .program(&host::build_reference(), "reference")
        .program(&env::current_exe().unwrap(), "bench")
        .boot();
    guest.ok("modprobe comedi comedi_num_legacy_minors=1");

    let mut rows = cycles::pins(&guest, &card);
    rows.extend(cycles::streams(&guest, &card));
    rows.extend(timing::pin_writes(&guest, &card));

    let release = host::kernel_release();
    println!("On emulated cards: Linux {release} under QEMU's software emulation.\n");
    println!("| Benchmark | Work | dio8255 | Beside | Reference | Ratio | Target | Holds |");
    println!("|---|---|--:|---|--:|--:|---|---|");
    for Row {
        work,
        ours,
        beside,
        theirs,
        ratio,
        limit,
    } in rows
    {
        let (target, holds) = match limit {
            Some(limit) if ratio <= limit => (format!("≤ {limit:.2}x"), "yes"),
            Some(limit) => (format!("≤ {limit:.2}x"), "**no**"),
            None => (String::new(), ""),
        };
        println!(
            "| `guest` | {work} | {ours:.2} | {beside} | {theirs:.2} | {ratio:.2} | {target} | {holds} |"
        );
    }
    Ok(())
}

/// A bus cycle is a round trip between QEMU and this process. On one CPU its cost is steady.
fn stay_on_one_cpu() {
    let mut cpus = CpuSet::new();
    cpus.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cpus).unwrap();
}
