//! Random renames, moves, removals, reloads and reboots neither lose nor double a total.
//!
//! `DIO8255_SEEDS` sets how many sequences are tried.

use std::fs;

use fastrand::Rng;
use nix::sys::signal::Signal::SIGTERM;
use serde_json::json;

use crate::common::Rig;
use crate::plants::lines;
use crate::totals::{cut_the_power, saved};

/// There are few names and pins, so that they are often used again, and by lines of either kind.
const NAMES: [&str; 5] = ["one", "two", "three", "four", "five"];
const PINS: u8 = 4;

#[derive(Clone, Debug)]
struct Line {
    name: &'static str,
    output: bool,
    bit: u8,
    /// An output is always active-low, so that a pin is off when a line comes to it.
    active_low: bool,
    /// An input's count, or an output's starts.
    total: u64,
}

/// What the manual says of totals.
#[derive(Debug, Default)]
struct Model {
    lines: Vec<Line>,
    removed: Vec<Line>,
    /// Every edge and start that there has been.
    sum: u64,
}

fn config(plant: &[Line]) -> String {
    // These keep port A an output, and keep the totals file in use.
    let mut text = "anchor = { pin = 'A7', direction = 'output', persist = true }\n".to_owned();
    for line in plant {
        let (port, keys) = match line.output {
            true => ('A', "direction = 'output', persist = true"),
            false => ('B', "direction = 'input', count = 'rising'"),
        };
        let (name, bit, low) = (line.name, line.bit, line.output || line.active_low);
        text += &format!("{name} = {{ pin = '{port}{bit}', active_low = {low}, {keys} }}\n");
    }
    lines(&text)
}

/// Makes one random edit, unless it would give two lines one name or one pin.
fn edit(plant: &mut Vec<Line>, rng: &mut Rng) {
    let (mut new, name, bit) = (
        plant.clone(),
        NAMES[rng.usize(..NAMES.len())],
        rng.u8(..PINS),
    );
    let [at, other] = [(); 2].map(|()| rng.usize(..plant.len().max(1)));
    match if plant.is_empty() { 0 } else { rng.u8(..8) } {
        0 | 1 => new.push(Line {
            name,
            output: rng.bool(),
            bit,
            active_low: false,
            total: 0,
        }),
        2 => _ = new.remove(at),
        3 | 4 => new[at].name = name,
        5 => new[at].bit = bit,
        6 => (new[at].name, new[other].name) = (plant[other].name, plant[at].name),
        _ => new[at].active_low ^= true,
    }
    let clash = |a: &Line, b: &Line| a.name == b.name || (a.output, a.bit) == (b.output, b.bit);
    if !(0..new.len()).any(|i| new[..i].iter().any(|b| clash(&new[i], b))) {
        *plant = new;
    }
}

impl Model {
    /// A total goes by name, or else by pin, or else waits for a line of its name.
    fn change_to(&mut self, mut plant: Vec<Line>) {
        plant.iter_mut().for_each(|line| line.total = 0);
        let mut hand_over = |from: &mut Vec<Line>, is_same: fn(&Line, &Line) -> bool| {
            for new in plant.iter_mut().filter(|new| new.total == 0) {
                let fits = |old: &Line| old.output == new.output && is_same(old, new);
                if let Some(at) = from.iter().rposition(fits) {
                    new.total = from.remove(at).total;
                }
            }
        };
        hand_over(&mut self.lines, |old, new| old.name == new.name);
        hand_over(&mut self.lines, |old, new| old.bit == new.bit);
        hand_over(&mut self.removed, |old, new| old.name == new.name);
        self.removed.append(&mut self.lines);
        self.lines = plant;
    }

    /// Checks each line's total, and then adds to it, so that none is zero.
    fn check_and_count(&mut self, rig: &Rig, rng: &mut Rng, story: &str) {
        let mut client = rig.client();
        let status = client.call("status", json!({}));
        let shown = status["lines"].as_array().unwrap().iter().skip(1);
        for (line, shown) in self.lines.iter_mut().zip(shown) {
            let (name, key) = (line.name, if line.output { "starts" } else { "count" });
            assert_eq!(shown[key], line.total, "{name} after{story}");
            let more = if line.output { 1 } else { rng.u64(1..1000) };
            (line.total, self.sum) = (line.total + more, self.sum + more);
            if line.output {
                client.call("pulse", json!({"names": [name], "duration": "1ms"}));
            } else {
                client.call("count", json!({"set": {name: line.total}}));
            }
        }
    }
}

/// Puts the changed config file active in one of the ways that there are, and says which.
fn apply(rig: &mut Rig, text: &str, rng: &mut Rng) -> &'static str {
    let way = ["reload", "reload", "reinit", "crash", "command", "reboot"][rng.usize(..6)];
    match way {
        "crash" => _ = rig.kill_with_helpers(),
        "command" | "reboot" => _ = rig.stop(SIGTERM).ok(),
        _ => {}
    }
    rig.configure(text);
    match way {
        "reload" | "reinit" => _ = rig.ok(way),
        "command" => _ = rig.ok("get"),
        "reboot" => {
            fs::remove_file(rig.path("run/mock/record")).unwrap();
            rig.ok("sim reset");
        }
        _ => {}
    }
    if !rig.is_served() {
        rig.serve();
    }
    way
}

#[test]
fn each_total_has_exactly_one_owner() {
    let seeds = std::env::var("DIO8255_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let (mut rng, mut model) = (Rng::with_seed(seed), Model::default());
        let (mut rig, mut story) = (Rig::served(&config(&[])), format!(" seed {seed}"));
        for _ in 0..40 {
            let mut plant = model.lines.clone();
            (0..rng.u8(1..4)).for_each(|_| edit(&mut plant, &mut rng));
            let way = apply(&mut rig, &config(&plant), &mut rng);
            model.change_to(plant);
            story += &format!("\n{way}: {:?}", model.lines);
            model.check_and_count(&rig, &mut rng, &story);
        }
        rig.ok("sim reboot");
        cut_the_power(&mut rig);
        let file = saved(&rig);
        let totals = file.as_object().unwrap().values();
        let figures = totals.flat_map(|total| [&total["count"], &total["starts"]]);
        let sum: u64 = figures.map(|figure| figure.as_u64().unwrap()).sum();
        assert_eq!(sum, model.sum, "{file} after{story}");
    }
}
