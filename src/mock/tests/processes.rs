//! The world across processes. A child is this test binary, running the same test.

use std::{
    env,
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::{
        signal::{Signal, kill},
        wait::{WaitPidFlag, waitpid},
    },
    unistd::Pid,
};

use crate::{
    chip::Port,
    hal::PortIo,
    mock::{MockCard, World},
};

const DIR: &str = "DIO8255_TEST_WORLD";

/// In a child, the card of the parent's world.
fn parents_card() -> Option<MockCard> {
    let world = World::open(Path::new(&env::var_os(DIR)?)).unwrap();
    let card = world.card("rack", 1).unwrap();
    eprintln!("ready");
    Some(card)
}

/// Starts a child, and waits until it has opened the world.
fn spawn(dir: &Path) -> Child {
    let mut child = Command::new(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env(DIR, dir)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut line = String::new();
    BufReader::new(child.stderr.as_mut().unwrap())
        .read_line(&mut line)
        .unwrap();
    assert_eq!(line, "ready\n");
    child
}

#[test]
fn state_outlives_a_process_and_its_edge_interrupts_another() {
    if let Some(mut card) = parents_card() {
        card.write(3, 0x8b).unwrap();
        card.write(0, 0xa5).unwrap();
        return card.drive(0, Port::B, 0x01, 0x00).unwrap();
    }
    let dir = tempfile::tempdir().unwrap();
    let open = || World::open(dir.path()).unwrap().card("rack", 1).unwrap();
    let mut irq = open().irq().unwrap();
    irq.unmask().unwrap();
    assert!(spawn(dir.path()).wait().unwrap().success());
    assert_eq!(
        poll(&mut [PollFd::new(irq.as_fd(), PollFlags::POLLIN)], 0_u8),
        Ok(1)
    );
    assert_eq!(irq.acknowledge(), Ok(1));
    drop(irq);
    assert_eq!(open().pins(0), Ok([0xa5, 0xfe, 0xff]));
    assert_eq!(open().take_log().unwrap().len(), 2);
}

#[test]
fn a_bus_cycle_is_whole_or_absent_after_a_kill() {
    if let Some(mut card) = parents_card() {
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(60) {
            (0..=0xff).for_each(|byte| card.write(0, byte).unwrap());
        }
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let world = World::open(dir.path()).unwrap();
    let mut card = world.card("rack", 1).unwrap();
    card.write(3, 0x8b).unwrap();
    for bit in 0..8 {
        world
            .wire(
                (&card, 0, Port::A, bit),
                (&card, 0, Port::B, bit),
                Default::default(),
            )
            .unwrap();
    }
    let mut random = fastrand::Rng::with_seed(8255);
    let mut levels = 0;
    for _ in 0..40 {
        card.write(0, levels).unwrap();
        let children = [spawn(dir.path()), spawn(dir.path())];
        let mut children = children.map(|mut child| {
            thread::sleep(Duration::from_micros(random.u64(..1500)));
            child.kill().unwrap();
            child
        });
        // A child that is dead but not yet reaped must not keep the lock.
        card.pins(0).unwrap();
        for child in &mut children {
            assert!(!child.wait().unwrap().success());
        }

        let logged = world.log(true).unwrap().last().unwrap().byte;
        for change in world
            .history(true)
            .unwrap()
            .iter()
            .filter(|change| change.port == Port::B)
        {
            levels = levels & !(1 << change.bit) | u8::from(change.high) << change.bit;
        }
        assert_eq!(
            (card.pins(0).unwrap(), levels),
            ([logged, logged, 0xff], logged)
        );
    }
}

#[test]
fn a_stopped_process_holds_up_no_bus_cycle_and_spoils_none_when_it_continues() {
    if let Some(mut card) = parents_card() {
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(60) {
            (0..=0xff).for_each(|byte| card.write(0, byte).unwrap());
        }
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let mut card = World::open(dir.path()).unwrap().card("rack", 1).unwrap();
    card.write(3, 0x80).unwrap();
    card.take_log().unwrap();
    let mut child = spawn(dir.path());
    let pid = Pid::from_raw(child.id() as i32);
    let mut run = || {
        (1..=60).try_for_each(|byte| {
            thread::sleep(Duration::from_micros(300));
            kill(pid, Signal::SIGSTOP).unwrap();
            waitpid(pid, Some(WaitPidFlag::WUNTRACED)).unwrap();
            let before = card.pins(0)?[1];
            card.write(1, byte)?;
            let log = card.take_log()?;
            kill(pid, Signal::SIGCONT).unwrap();
            // The child counts, so a cycle that was lost or made twice would show.
            let counted = Vec::from_iter(log.iter().filter(|c| c.register == 0).map(|c| c.byte));
            let is_whole = counted
                .windows(2)
                .all(|pair| pair[1] == pair[0].wrapping_add(1));
            match is_whole && before == byte - 1 {
                true => Ok(()),
                false => Err(crate::error::error!(
                    Hardware,
                    "{before} before {byte}: {counted:?}"
                )),
            }
        })
    };
    let outcome = run();
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(outcome, Ok(()));
}
