//! Throws random commands, input changes, clock steps, crashes and reloads at random plants.

mod pulses;

use fastrand::Rng;
use serde_json::{Map, Value, json};

use super::oracle::{Leave, Oracle};
use super::plan::{CONTACTOR, DIAL, INPUTS, OUTPUTS, Plan, SPARE, dial, level};
use super::{CARD, History, Injection, MS, Machine, Platform, seeds};
use crate::control::store::StateFile;

/// Every pin of the output ports that has no line.
const UNNAMED: [(usize, u8); 6] = [(0, 4), (0, 6), (0, 7), (2, 2), (2, 3), (2, 6)];

struct Run {
    rng: Rng,
    machine: Machine,
    oracle: Oracle,
    /// The plan in the file, which may not be active.
    file: Plan,
    mode_writes: usize,
    /// The pins before the first initialization.
    resting: [u8; 3],
    /// How many lines a refused request has turned off.
    refused_turn_offs: usize,
    pulses: Vec<pulses::Pending>,
    completed: pulses::Completed,
    /// How often an input was found latched after its pin had gone back.
    remembered: usize,
    /// Whether a service was killed as it started, so that its supervisor applies the safe states.
    is_supervisor_due: bool,
    history: History,
}

fn pin_name((port, bit): (usize, u8)) -> String {
    format!("{}{bit}", ["A", "B", "C"][port])
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let file = Plan::random(&mut rng);
        let mut machine = Machine::of_seed(seed, &file.text());
        machine.board().contactor = Some(file.contactor());
        let resting = [rng.u8(..), 0xff, rng.u8(..)];
        for (port, bit) in UNNAMED {
            machine.board().outside[port] &= resting[port] | !(1 << bit);
        }
        machine.request("reinit", &json!({}));
        machine.board().trace.clear();
        let oracle = Oracle::new(file.clone(), machine.board().pins());
        let history = History(vec![format!("seed {seed}\n{}", file.text())]);
        Self {
            rng,
            machine,
            oracle,
            file,
            mode_writes: 1,
            resting,
            refused_turn_offs: 0,
            pulses: Vec::new(),
            completed: Default::default(),
            remembered: 0,
            is_supervisor_due: false,
            history,
        }
    }

    fn require(&self, verdict: Result<(), String>) {
        if let Err(why) = verdict {
            panic!("{why}");
        }
    }

    fn follow_file(&mut self, now: u64) {
        if self.file != self.oracle.plan {
            let active = StateFile::config(&self.machine.dir).unwrap().unwrap().text;
            let active = self.machine.board().rename_ports(&active);
            if active == format!("{CARD}{}", self.file.text()) {
                self.oracle.replan(self.file.clone(), now);
            }
        }
    }

    /// Shows the oracle what has happened, and recovers from a kill as the service would.
    fn judge(&mut self) {
        let now = self.machine.bus.now().nanos();
        // `reinit` ends outputs by the old file before it takes the new one up.
        let mode_writes = self.machine.board().mode_writes;
        if std::mem::replace(&mut self.mode_writes, mode_writes) == mode_writes {
            self.follow_file(now);
        }
        self.judge_writes(now);
        self.follow_file(now);
        self.judge_ended_pulses();
        if self.machine.killed || self.machine.engine.is_none() {
            self.forbid_later_turn_ons();
        }
        if std::mem::take(&mut self.machine.killed) {
            self.history.push("  killed".into());
            // A direct command stands still here while a daemon runs, and scans again now.
            self.oracle.scan_restarts(now);
            self.recover();
        }
        let machine = &self.machine;
        self.oracle
            .leaves
            .retain(|leave| machine.outcome(leave.request).is_none());
    }

    fn judge_writes(&mut self, now: u64) {
        let trace = std::mem::take(&mut self.machine.board().trace);
        for pins in trace {
            self.history.push(format!("  pins {pins:02x?}"));
            let before = self.oracle.pins;
            let verdict = self.oracle.saw(pins, now);
            self.require(verdict);
            self.judge_pulses_to_off(before, now);
        }
    }

    fn recover(&mut self) {
        self.oracle.held_off.clear();
        self.machine.board().injection = None;
        let is_supervisor_due = std::mem::take(&mut self.is_supervisor_due);
        match self.rng.u8(..3) {
            _ if self.machine.served() => self.pass(21 * MS),
            _ if is_supervisor_due => self.safe(),
            0 => self.safe(),
            1 => self.serve(),
            _ => self.off(),
        }
    }

    fn allow(&mut self, pin: (usize, u8), high: bool, lasts: Option<u64>) {
        let request = self.machine.last_id + 1;
        self.oracle.leaves.push(Leave {
            request,
            pin,
            high,
            lasts,
        });
    }

    fn allow_off(&mut self, line: usize) {
        self.allow(
            OUTPUTS[line],
            self.oracle.plan.outputs[line].active_low,
            None,
        );
    }

    /// Makes a request, and returns its exit code if it is answered at once.
    fn request(&mut self, method: &str, params: Value) -> Option<u64> {
        let id = self.machine.request(method, &params);
        let outcome = self.machine.outcome(id);
        let way = if self.machine.served() {
            "daemon"
        } else {
            "direct"
        };
        self.history
            .push(format!("{way} {method} {params} -> {outcome:?}"));
        let code = outcome.map(|outcome| outcome.0);
        let refusal = matches!(code, None | Some(0 | 3));
        self.require(
            refusal
                .then_some(())
                .ok_or("an error that is no refusal".into()),
        );
        self.judge();
        code
    }

    /// Sets, pulses or holds some lines, by their names or by their pins.
    fn drive(&mut self, method: &str) {
        let (width, count) = (self.rng.u64(1..200) * MS, self.rng.usize(1..4));
        let (mut values, mut asked) = (Map::new(), Vec::new());
        for line in self.rng.choose_multiple(0..OUTPUTS.len(), count) {
            let on = method == "pulse" || self.rng.u8(..3) != 0;
            let high = on != self.oracle.plan.outputs[line].active_low;
            let lasts = match method {
                "pulse" => Some(width),
                "hold" if on => Some(u64::MAX),
                _ => None,
            };
            self.allow(OUTPUTS[line], high, lasts);
            if lasts.is_some() {
                self.oracle.timed(line);
            } else if !on {
                self.oracle.unlock(line);
            }
            asked.push((line, on, self.oracle.plan.is_on(line, self.oracle.pins)));
            match self.rng.bool() {
                true => values.insert(format!("out{line}"), on.into()),
                false => values.insert(pin_name(OUTPUTS[line]), u8::from(high).into()),
            };
        }
        let names: Vec<_> = values.keys().collect();
        let doomed = self.machine.board().injection.is_some();
        let code = match method {
            "pulse" => self.request(method, json!({"names": names, "duration": width / MS})),
            _ => self.request(method, json!({ "values": values })),
        };
        for (line, on, was_on) in asked.into_iter().filter(|_| !doomed) {
            if on {
                let now = self.machine.bus.now().nanos();
                self.oracle.asked_on(line, was_on, now);
            } else if code.is_some() {
                let is_on = self.oracle.plan.is_on(line, self.oracle.pins);
                assert!(!is_on, "out{line} is on after a request to turn it off");
                self.refused_turn_offs += usize::from(was_on && code == Some(3));
                let holds = method == "hold" && code == Some(0) && self.machine.served();
                self.oracle.held_off.extend(holds.then_some(line));
            }
        }
    }

    /// Asks for a line with `max_on` over and over, as a thermostat with a stuck sensor does.
    fn repeat_turn_on(&mut self) {
        let plan = &self.oracle.plan;
        let limited = (0..OUTPUTS.len()).filter_map(|l| Some((l, plan.outputs[l].max_on?)));
        let Some((line, limit)) = self.rng.choice(Vec::from_iter(limited)) else {
            return;
        };
        for _ in 0..4 {
            let (plan, doomed) = (&self.oracle.plan, self.machine.board().injection.is_some());
            let was_on = plan.is_on(line, self.oracle.pins);
            self.allow(OUTPUTS[line], !plan.outputs[line].active_low, None);
            self.request("set", json!({"values": {format!("out{line}"): true}}));
            if !doomed {
                let now = self.machine.bus.now().nanos();
                self.oracle.asked_on(line, was_on, now);
            }
            self.pass(limit * 2 / 5);
        }
    }

    fn allow_dial(&mut self, value: u8) {
        for (bit, pin) in DIAL.into_iter().enumerate() {
            self.allow(pin, value >> bit & 1 == 1, None);
        }
    }

    fn turn_dial(&mut self) {
        let value = self.rng.u8(..16);
        self.allow_dial(value);
        let done = self.request("set", json!({"values": {"dial": value}})) == Some(0);
        let wrong = done && dial(self.oracle.pins) != value;
        self.require(if wrong {
            Err("the dial has another value".into())
        } else {
            Ok(())
        });
    }

    fn jam_or_clear(&mut self) {
        if self.rng.bool() {
            let jammed = self
                .rng
                .choice([None, None, Some(false), Some(true)])
                .unwrap();
            self.history
                .push(format!("the contact is jammed: {jammed:?}"));
            self.machine.board().jammed = jammed;
            self.oracle.jammed = jammed.map(|closed| (closed, self.machine.bus.now().nanos()));
        } else if self.file == self.oracle.plan && self.file.outputs[CONTACTOR].feedback.is_some() {
            self.oracle.unlock(CONTACTOR);
            self.request("clear", json!({"name": format!("out{CONTACTOR}")}));
        }
    }

    /// Moves an input for a while and back, as a button does.
    fn press(&mut self) {
        let input = self.rng.usize(..INPUTS);
        for time in [self.rng.u64(1..60) * MS, 0] {
            self.history.push(format!("in{input} flips"));
            self.machine.board().outside[1] ^= 1 << input;
            self.oracle.input_since[input] = self.machine.bus.now().nanos();
            self.pass(time);
        }
    }

    /// Checks that the latched inputs read so, whatever has happened since, and clears some.
    fn read_and_clear_latches(&mut self) {
        for input in 0..INPUTS {
            let plan = &self.oracle.plan;
            let Some(value) = plan.latches[input].filter(|_| self.file == *plan) else {
                continue;
            };
            let is_pressed = plan
                .latching_level(input, self.machine.board().outside[1])
                .is_some();
            let (name, was_latched) = (format!("in{input}"), self.oracle.latched[input]);
            if was_latched {
                // A timeout is no refusal, so it fails the test.
                self.request("wait", json!({"values": {&name: value}, "timeout": 0}));
                self.remembered += usize::from(!is_pressed);
            }
            if self.rng.bool() {
                self.oracle.latched[input] &= is_pressed;
                let code = self.request("clear", json!({ "name": name }));
                let expected = if is_pressed { 3 } else { 0 };
                assert!(!was_latched || code.is_none_or(|code| code == expected));
            }
        }
    }

    fn raw(&mut self) {
        let pin = self
            .rng
            .choice([&OUTPUTS[..], &SPARE[..]].concat())
            .unwrap();
        let (byte, high) = (self.rng.u8(..), !level(self.oracle.pins, pin));
        (0..OUTPUTS.len()).for_each(|line| self.oracle.unlock(line));
        match self.rng.u8(..3) {
            0 => {
                (0..8).for_each(|bit| self.allow((pin.0, bit), byte >> bit & 1 == 1, None));
                self.request("set", json!({"values": {["A", "B", "C"][pin.0]: byte}}));
            }
            1 if pin.0 == 2 => {
                self.allow(pin, high, None);
                self.request("bsr", json!({"bit": pin.1, "value": u8::from(high)}));
            }
            _ => {
                self.allow(pin, high, None);
                self.request("toggle", json!({"names": [pin_name(pin)]}));
            }
        }
    }

    /// Off always wins: it is never refused, and nothing asked before it turns the line on after.
    fn off(&mut self) {
        let line = self.rng.usize(..OUTPUTS.len());
        let doomed = self.machine.board().injection.is_some();
        if !doomed {
            self.oracle.leaves.retain(|leave| {
                leave.pin != OUTPUTS[line]
                    || leave.high == self.oracle.plan.outputs[line].active_low
            });
        }
        self.allow_off(line);
        self.oracle.unlock(line);
        let code = self.request("set", json!({"values": {format!("out{line}"): false}}));
        let won = code == Some(0) && !self.oracle.plan.is_on(line, self.oracle.pins);
        self.require(
            (won || doomed)
                .then_some(())
                .ok_or(format!("off did not win on out{line}")),
        );
    }

    /// Lets the dial go off, and the pins without a line go back to rest.
    fn allow_rest(&mut self) {
        self.allow_dial(0);
        for pin in UNNAMED {
            self.allow(pin, level(self.resting, pin), None);
        }
    }

    fn assert_at_rest(&self) {
        let pins = self.oracle.pins;
        let moved = |&pin: &(usize, u8)| level(pins, pin) != level(self.resting, pin);
        assert_eq!((UNNAMED.into_iter().find(moved), dial(pins)), (None, 0));
    }

    fn allow_safe(&mut self) {
        self.allow_rest();
        for line in 0..OUTPUTS.len() {
            if self.oracle.plan.has_safe(line) || self.file.has_safe(line) {
                self.allow_off(line);
            }
        }
    }

    fn safe(&mut self) {
        self.allow_safe();
        if self.request("safe", json!({})) == Some(0) {
            let plan = &self.oracle.plan;
            let on =
                (0..OUTPUTS.len()).find(|&l| plan.has_safe(l) && plan.is_on(l, self.oracle.pins));
            self.require(on.map_or(Ok(()), |line| Err(format!("safe left out{line} on"))));
            self.assert_at_rest();
        }
    }

    fn serve(&mut self) {
        let outcome = self.machine.serve();
        self.history.push(format!("serve -> {outcome:?}"));
        if self.machine.killed {
            // The pulses that were handed over to it are left to its supervisor.
            self.pulses.clear();
            self.is_supervisor_due = true;
        }
        let now = self.machine.bus.now().nanos();
        self.oracle.scan_restarts(now);
        // A daemon ends what the dead left on by the old file, before it takes the new one up.
        self.judge_writes(now);
        self.judge();
    }

    /// Ends a process, or one of the daemon's clients, in good order.
    fn stop(&mut self) {
        if self.machine.engine.is_none() {
            return;
        }
        self.oracle.held_off.clear();
        if self.machine.served() && self.rng.bool() {
            self.request("release", json!({}));
            return;
        }
        self.history.push("stop".into());
        if self.machine.served() {
            self.allow_safe();
        }
        self.machine.run(|engine| engine.stop().unwrap());
        self.machine.engine = None;
        self.machine.last_id += 1;
        self.machine.replies.push((self.machine.last_id, None));
        self.judge();
    }

    fn pass(&mut self, time: u64) {
        let end = self.machine.bus.now().nanos() + time;
        self.history.push(format!("{} ms pass", time / MS));
        while self.machine.bus.now().nanos() < end {
            self.machine.step(end);
            if self.machine.served() {
                let now = self.machine.bus.now().nanos();
                self.oracle.scanned(self.machine.board().outside[1], now);
            }
            let verdict = self.oracle.at(
                self.machine.bus.now().nanos(),
                self.machine.board().outside[1],
            );
            self.require(verdict);
            self.judge();
        }
    }

    /// Changes the rules in the file. The wiring stays, since the oracle must know what is on.
    fn edit(&mut self) {
        let mut file = Plan::random(&mut self.rng);
        for (new, old) in file.outputs.iter_mut().zip(&self.file.outputs) {
            match self.rng.bool() {
                true => *new = old.clone(),
                false => new.active_low = old.active_low,
            }
        }
        file.dial_max_on = self.file.dial_max_on;
        if !file.is_accepted() {
            return;
        }
        self.file = file;
        self.machine.write_file(&self.file.text());
        self.history
            .push(format!("the file is now\n{}", self.file.text()));
        let pins = self.oracle.pins;
        // The reload's scan may be the first to see an input that has just changed.
        let now = self.machine.bus.now().nanos();
        let jammed = self.oracle.jammed.map(|(_, since)| since);
        let mut changes = self.oracle.input_since.into_iter().chain(jammed);
        let idle = self.machine.served()
            && changes.all(|since| now - since > 5 * MS)
            && self.oracle.leaves.is_empty()
            && self.machine.board().injection.is_none();
        if self.request("reload", json!({})) == Some(3) && self.rng.u8(..4) != 0 {
            self.file = self.oracle.plan.clone();
            self.machine.write_file(&self.file.text());
        }
        self.require(
            (!idle || pins == self.oracle.pins)
                .then_some(())
                .ok_or("reload moved a pin".into()),
        );
    }

    fn act(&mut self) {
        match self.rng.u8(..24) {
            0 => self.press(),
            1 => self.read_and_clear_latches(),
            _ => {}
        }
        match self.rng.u8(..129) {
            0..18 => self.drive("set"),
            18..30 => self.drive("pulse"),
            30..35 => self.drive("hold"),
            35..43 => self.raw(),
            43..51 => self.off(),
            51..70 => {
                let time = self.rng.u64(1..120) * MS;
                self.pass(time);
            }
            70..76 => {
                let input = self.rng.usize(..INPUTS);
                self.history.push(format!("in{input} flips"));
                self.machine.board().outside[1] ^= 1 << input;
                self.oracle.input_since[input] = self.machine.bus.now().nanos();
            }
            76..80
                if self.oracle.plan.outputs.iter().any(|output| output.watched)
                    && self.file == self.oracle.plan =>
            {
                let action = ["feed", "clear"][self.rng.usize(..2)];
                self.oracle.fed = self.machine.bus.now().nanos();
                self.request("watchdog", json!({"action": action, "name": "dog"}));
            }
            80..84 if !self.machine.served() => self.serve(),
            84..87 => self.stop(),
            87..90 => {
                self.machine.board().injection = Some((self.rng.usize(..6), Injection::Killed))
            }
            90..92 => {
                self.machine.killed = self.machine.engine.take().is_some();
                self.judge();
            }
            92..95 => self.edit(),
            95..96 => self.safe(),
            96..97 => {
                self.machine.board().injection = None;
                (0..OUTPUTS.len()).for_each(|line| self.allow_off(line));
                self.allow_rest();
                self.request("reinit", json!({}));
                self.assert_at_rest();
            }
            97..98 => {
                let word = 0x80 | self.rng.u8(..) & 0x1b;
                self.request("mode", json!({"word": word, "force": true}));
            }
            100..104 => self.turn_dial(),
            104..110 => self.jam_or_clear(),
            110..113 if self.machine.served() => self.repeat_turn_on(),
            113..129 => self.pulse_in_a_new_way(),
            _ => drop(self.request("status", json!({}))),
        }
    }
}

#[test]
fn no_command_crash_or_reload_breaks_a_rule_at_the_pins() {
    let (mut switched_on, mut refused_turn_offs, mut asked_in_lockout) = (0, 0, 0);
    let mut pulses = [0; 3];
    let mut remembered = 0;
    for seed in seeds() {
        let mut run = Run::new(seed);
        (0..150).for_each(|_| run.act());
        run.pass(500 * MS);
        switched_on += run.oracle.switched_on;
        refused_turn_offs += run.refused_turn_offs;
        let pulses::Completed {
            values,
            returns,
            repeats,
        } = run.completed;
        pulses = [pulses[0] + values, pulses[1] + returns, pulses[2] + repeats];
        remembered += run.remembered;
        asked_in_lockout += run.oracle.asked_in_lockout;
    }
    // A driver that refused everything would break no rule either.
    assert!(switched_on > 10 * seeds().count(), "{switched_on} turn-ons");
    let enough = seeds().count() / 10;
    assert!(pulses.iter().all(|&count| count > enough), "{pulses:?}");
    assert!(remembered > enough, "{remembered} presses were remembered");
    assert!(
        refused_turn_offs > enough && asked_in_lockout > enough,
        "{refused_turn_offs}, {asked_in_lockout}"
    );
}
