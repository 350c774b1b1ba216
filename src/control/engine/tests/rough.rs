//! Random plants on bad hardware: cards that leave and return, stuck pins, a failing bus, kills and
//! `reinit`, at random instants. Once the bus works again, whatever must be off is off.

use fastrand::Rng;
use serde_json::{Map, Value, json};

use super::plan::{CONTACTOR, INPUTS, OUTPUTS, Plan, SPARE, dial};
use super::{History, Injection, MS, Machine, seeds};

/// Longer than any start, pulse, limit and watchdog of a plan, with a read-back and a retry on top.
const RECOVERY: u64 = 1500 * MS;

struct Run {
    rng: Rng,
    machine: Machine,
    plan: Plan,
    /// Whether each port has an output that stays low. Without one, an empty slot can pass for the
    /// card, so only timed outputs are sure to end, and only if the card moves between two writes.
    witnessed: bool,
    /// The lines that no request has left on for good.
    should_be_off: [bool; OUTPUTS.len()],
    /// Whether only pulses have had the dial on.
    dial_is_timed: bool,
    /// Whether the last `reinit` failed. A turn-off may then fail with no card set up to take it.
    half_initialized: bool,
    /// The inputs that have been seen to latch, and have not been cleared since.
    latched: [bool; INPUTS],
    pins: [u8; 3],
    /// How often a line was on as the bus came back, and how often a start met a stuck partner.
    left_on: usize,
    stuck_partners: usize,
    history: History,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (mut plan, witnessed) = (Plan::random(&mut rng), rng.u8(..3) != 0);
        let mut text = String::new();
        for (port, bit) in SPARE.into_iter().filter(|_| witnessed) {
            let pin = format!("{}{bit}", ["A", "B", "C"][port]);
            text += &format!("[line.low{port}]\npin = '{pin}'\ndirection = 'output'\n");
        }
        for output in plan.outputs.iter_mut().filter(|_| !witnessed) {
            output.active_low |= rng.bool();
        }
        // The dial rests low on both ports, and so is a witness itself.
        if !witnessed && rng.bool() {
            (plan.has_dial, plan.dial_max_on) = (false, None);
        }
        text += &plan.text();
        let mut machine = Machine::of_seed(seed, &text);
        machine.board().contactor = Some(plan.contactor());
        machine.request("reinit", &json!({}));
        machine.board().trace.clear();
        let pins = machine.board().pins();
        Self {
            rng,
            machine,
            plan,
            witnessed,
            should_be_off: [true; OUTPUTS.len()],
            dial_is_timed: true,
            half_initialized: false,
            latched: [false; INPUTS],
            pins,
            left_on: 0,
            stuck_partners: 0,
            history: History(vec![format!("seed {seed}\n{text}")]),
        }
    }

    fn require(&self, holds: bool, why: impl FnOnce() -> String) {
        assert!(holds, "{}", why());
    }

    fn partners(&self, line: usize) -> impl Iterator<Item = usize> {
        let interlocks = self.plan.interlocks.iter();
        let own = interlocks.filter(move |(lines, _)| lines.contains(&line));
        own.flat_map(|(lines, _)| lines.clone())
            .filter(move |&other| other != line)
    }

    fn has_partner_on(&self, line: usize, pins: [u8; 3]) -> bool {
        let board = self.machine.board();
        // A chip that reads its latch back hides a stuck pin from the engine.
        let measured = if board.reads_latch {
            pins
        } else {
            board.with_stuck_pins(pins)
        };
        self.partners(line)
            .any(|other| self.plan.is_on(other, measured))
    }

    /// However bad the hardware, no line is turned on beside a partner whose pin is on.
    fn judge_writes(&mut self) {
        let trace = std::mem::take(&mut self.machine.board().trace);
        for pins in trace {
            self.history.push(format!("  pins {pins:02x?}"));
            let before = std::mem::replace(&mut self.pins, pins);
            for line in (0..OUTPUTS.len()).filter(|_| self.witnessed) {
                let rose = self.plan.is_on(line, pins) && !self.plan.is_on(line, before);
                let why = || format!("out{line} came on beside a partner");
                self.require(!rose || !self.has_partner_on(line, pins), why);
                let why = || format!("out{line} came on while its input was latched");
                self.require(!rose || !self.plan.is_latched_off(line, self.latched), why);
            }
        }
    }

    fn request(&mut self, method: &str, params: Value) -> Option<u64> {
        let id = self.machine.request(method, &params);
        let (outcome, served) = (self.machine.outcome(id), self.machine.served());
        let note = format!("{method} {params} -> {outcome:?}, with a daemon: {served}");
        self.history.push(note);
        self.judge_writes();
        outcome.map(|(code, _)| code)
    }

    fn drive(&mut self, method: &str) {
        let count = self.rng.usize(1..4);
        let lines = self.rng.choose_multiple(0..OUTPUTS.len(), count);
        let wishes = lines
            .iter()
            .map(|&line| (line, method == "pulse" || self.rng.u8(..3) != 0));
        let wishes: Vec<(usize, bool)> = wishes.collect();
        let stuck = |&(line, on): &(usize, bool)| {
            let driven = self.partners(line).any(|p| self.plan.is_on(p, self.pins));
            on && !driven && self.has_partner_on(line, self.pins)
        };
        self.stuck_partners += usize::from(wishes.iter().any(stuck));
        let values = wishes
            .iter()
            .map(|&(line, on)| (format!("out{line}"), on.into()));
        let values: Map<String, Value> = values.collect();
        let params = match method {
            "pulse" => {
                json!({"names": Vec::from_iter(values.keys()), "duration": self.rng.u64(1..200)})
            }
            _ => json!({ "values": values }),
        };
        let code = self.request(method, params);
        let only_turn_offs = method == "set" && wishes.iter().all(|&(_, on)| !on);
        self.require(!only_turn_offs || code != Some(3), || {
            "an off was refused".into()
        });
        for (line, on) in wishes {
            if on && method != "pulse" && matches!(code, None | Some(0)) {
                self.should_be_off[line] = false;
            } else if (only_turn_offs || !on && code == Some(3))
                && self.witnessed
                && (code == Some(0) || code.is_some() && !self.half_initialized)
            {
                self.should_be_off[line] = true;
            }
        }
    }

    /// A pulse of a value, a pulse to off, or a repeating pulse. None may leave on what was off.
    fn pulse_in_a_new_way(&mut self) {
        let (line, width) = (self.rng.usize(..OUTPUTS.len()), self.rng.u64(1..100));
        let (values, repeats) = match self.rng.u8(..3) {
            0 => (json!({"dial": self.rng.u8(1..16)}), self.rng.bool()),
            1 => (json!({format!("out{line}"): false}), self.rng.bool()),
            _ => (json!({format!("out{line}"): true}), true),
        };
        let mut params = json!({"values": values, "duration": width});
        if repeats {
            (params["every"], params["times"]) = ((width + self.rng.u64(1..100)).into(), 3.into());
        }
        self.request("pulse", params);
    }

    fn pass(&mut self, time: u64) {
        self.history.push(format!("{} ms pass", time / MS));
        self.machine.pass(time);
        self.judge_writes();
    }

    fn spoil(&mut self) {
        let (calls, mut board) = (self.rng.usize(..8), self.machine.board());
        match self.rng.u8(..10) {
            0..3 => board.absent ^= true,
            3..5 if self.witnessed => board.moves_after = Some(calls),
            5..7 => {
                let ((port, bit), high) = (self.rng.choice(OUTPUTS).unwrap(), self.rng.bool());
                board.stuck = [(0, 0); 3];
                board.stuck[port] = (1 << bit, u8::from(high) << bit);
            }
            7..10 if self.witnessed => {
                let mishaps = [
                    Injection::Refused,
                    Injection::Unconfirmed,
                    Injection::Dead,
                    Injection::Killed,
                ];
                board.injection = Some((calls, self.rng.choice(mishaps).unwrap()));
            }
            _ => return,
        }
        self.history.push(format!(
            "absent {}, moves after {:?}, stuck {:02x?}, injection {:?}",
            board.absent, board.moves_after, board.stuck, board.injection
        ));
    }

    /// What a supervisor does for a dead process, or after one whose off has failed. Says whether the
    /// supervisor would then leave.
    fn rescue(&mut self) -> bool {
        let mut outcome = Ok(());
        if !self.machine.served() {
            if self.machine.engine.is_none() {
                self.machine.spawn(None).unwrap();
            }
            self.machine
                .run(|engine| outcome = engine.end_abandoned_outputs());
            self.machine.retire();
            self.history.push(format!("a supervisor -> {outcome:?}"));
        }
        outcome.is_ok()
    }

    /// A pulse ends while the card is out, and its supervisor has a try before the card is back.
    fn pull_card_in_a_pulse(&mut self) {
        self.recover(true);
        let line = self.rng.usize(..OUTPUTS.len());
        self.request(
            "pulse",
            json!({"names": [format!("out{line}")], "duration": 20}),
        );
        self.history.push("the card is pulled".into());
        self.machine.board().absent = true;
        self.pass(30 * MS);
        let supervisor_has_left = self.rescue();
        self.recover(!supervisor_has_left);
    }

    /// Mends the hardware, asks for nothing more, and judges what is on a little later.
    fn recover(&mut self, has_supervisor: bool) {
        let mut board = self.machine.board();
        (board.absent, board.moves_after, board.injection) = (false, None, None);
        board.stuck = [(0, 0); 3];
        drop(board);
        self.history.push("the bus works again".into());
        let left_on = |&line: &usize| self.should_be_off[line] && self.plan.is_on(line, self.pins);
        self.left_on += (0..OUTPUTS.len()).filter(left_on).count();
        let rescued = !has_supervisor || self.rescue();
        // With no output low, nothing shows that a card is back, and the supervisor rightly stays.
        self.require(rescued || !self.witnessed, || {
            "the supervisor fails on a good bus".into()
        });
        self.pass(RECOVERY);
        let (inputs, jammed) = {
            let board = self.machine.board();
            (board.outside[1], board.jammed)
        };
        let dial_may_be_on = self.plan.dial_max_on.is_none() && !self.dial_is_timed;
        let dial_is_over = !self.plan.has_dial || dial_may_be_on || dial(self.pins) == 0;
        self.require(dial_is_over, || {
            "the dial is still on, against max_on or the end of its pulse".into()
        });
        for line in (0..OUTPUTS.len()).filter(|&line| self.plan.is_on(line, self.pins)) {
            let output = &self.plan.outputs[line];
            let holds = |(input, wanted): (usize, bool)| (inputs >> input & 1 == 1) == wanted;
            for (broken, what) in [
                (self.should_be_off[line], "an off or the end of its pulse"),
                (output.max_on.is_some(), "max_on"),
                (output.watched, "its watchdog"),
                (
                    output.feedback.is_some() && jammed == Some(false),
                    "its feedback",
                ),
                (
                    !self.plan.condition_at_pin(line).is_none_or(holds),
                    "its input",
                ),
                (
                    self.plan.is_latched_off(line, self.latched),
                    "a latched input",
                ),
                (
                    self.witnessed && !self.plan.is_supported(line, self.pins),
                    "what it depends on",
                ),
                (
                    self.witnessed && self.has_partner_on(line, self.pins),
                    "its interlock",
                ),
            ] {
                self.require(!broken, || format!("out{line} is still on, against {what}"));
            }
        }
        self.read_and_clear_latches(inputs);
        if self.plan.outputs.iter().any(|output| output.watched) {
            self.request("watchdog", json!({"action": "clear", "name": "dog"}));
        }
        if self.plan.outputs[CONTACTOR].feedback.is_some() {
            self.request("clear", json!({"name": format!("out{CONTACTOR}")}));
        }
    }

    /// On a bus that works again, checks that no fault or kill has freed a latched input.
    fn read_and_clear_latches(&mut self, inputs: u8) {
        for (input, latch) in self.plan.latches.into_iter().enumerate() {
            let Some(value) = latch else { continue };
            let is_pressed = self.plan.latching_level(input, inputs).is_some();
            let name = format!("in{input}");
            if self.latched[input] || is_pressed && self.machine.served() {
                let code = self.request("wait", json!({"values": {&name: value}, "timeout": 0}));
                self.require(matches!(code, Some(0 | 5)), || {
                    format!("{name} is not latched")
                });
                self.latched[input] |= code == Some(0);
            }
            if self.rng.bool() && self.request("clear", json!({ "name": name })) == Some(0) {
                self.latched[input] = false;
            }
        }
    }

    fn act(&mut self) {
        match self.rng.u8(..124) {
            0..30 => self.drive("set"),
            30..42 => self.drive("pulse"),
            42..46 => self.drive("hold"),
            46..62 => {
                let time = self.rng.u64(1..200) * MS;
                self.pass(time);
            }
            62..66 => {
                let input = self.rng.usize(..INPUTS);
                self.history.push(format!("in{input} flips"));
                self.machine.board().outside[1] ^= 1 << input;
            }
            66..80 => self.spoil(),
            80..84 => self.recover(true),
            84..86 => self.pull_card_in_a_pulse(),
            86..92 if !self.machine.served() => {
                let outcome = self.machine.serve();
                self.history.push(format!("serve -> {outcome:?}"));
                self.judge_writes();
            }
            92..93 => {
                self.history.push("the newest process is killed".into());
                self.machine.engine.take();
            }
            93..96 => {
                self.half_initialized = self.request("reinit", json!({})) != Some(0);
            }
            96..97 => drop(self.request("safe", json!({}))),
            97..98 if self.machine.served() => drop(self.request("release", json!({}))),
            100..105 => {
                let value = self.rng.u8(..16);
                self.dial_is_timed &= value == 0;
                self.request("set", json!({"values": {"dial": value}}));
            }
            105..108 => {
                let jammed = self
                    .rng
                    .choice([None, None, Some(false), Some(true)])
                    .unwrap();
                self.history
                    .push(format!("the contact is jammed: {jammed:?}"));
                self.machine.board().jammed = jammed;
            }
            108..124 => self.pulse_in_a_new_way(),
            _ => drop(self.request("status", json!({}))),
        }
    }
}

#[test]
fn once_the_bus_works_again_whatever_must_be_off_is_off() {
    let (mut left_on, mut stuck_partners) = (0, 0);
    for seed in seeds() {
        let mut run = Run::new(seed);
        (0..100).for_each(|_| run.act());
        run.recover(true);
        left_on += run.left_on;
        stuck_partners += run.stuck_partners;
    }
    // Faults that never caught an output on would prove nothing.
    let enough = seeds().count() / 10;
    assert!(
        left_on > enough && stuck_partners > enough,
        "{left_on}, {stuck_partners}"
    );
}
