use super::*;
use crate::{
    backend::Ownership,
    error::ErrorKind::{Io, Owned},
};

const CARD: &str = "cio-dio48@0x210";

impl Machine {
    fn take(&self, card: &str, run_dir: &str) -> Result<Ownership> {
        let spec = spec(card);
        let run_dir = self.run_dir(run_dir);
        self.host
            .take_claim(&spec, &spec.address().unwrap(), Some(&run_dir))
    }

    fn check(&self, card: &str, run_dir: &str) -> Result<()> {
        let spec = spec(card);
        self.host
            .check_claim(&spec, &spec.address().unwrap(), &self.run_dir(run_dir))
    }

    fn release(&self, card: &str, run_dir: &str) {
        let (spec, run_dir) = (spec(card), self.run_dir(run_dir));
        let released = self
            .host
            .release_claim(&spec, &spec.address().unwrap(), &run_dir);
        released.unwrap();
    }

    fn run_dir(&self, name: &str) -> PathBuf {
        self.path(format!("{name}/record")).parent().unwrap().into()
    }
}

#[test]
fn a_check_creates_nothing() {
    let machine = Machine::new();
    machine.check(CARD, "first").unwrap();
    machine.release(CARD, "first");
    assert_eq!(fs::read_dir(machine.path("run")).unwrap().count(), 0);
}

#[test]
fn a_claim_lasts_while_it_is_held_or_its_run_directory_has_a_record() {
    let machine = Machine::new();
    let claim = machine.take(CARD, "first").unwrap();
    assert_fails(
        machine.check(CARD, "second"),
        Owned,
        &["first", "--run-dir"],
    );

    machine.write("first/record", "");
    drop(claim);
    assert_fails(machine.take(CARD, "second"), Owned, &["first/record"]);

    fs::remove_file(machine.path("first/record")).unwrap();
    let _claim = machine.take(CARD, "second").unwrap();
    assert_fails(machine.check(CARD, "first"), Owned, &["second"]);
}

#[test]
fn a_run_directory_shares_its_claim_under_any_spelling() {
    let machine = Machine::new();
    let _claim = machine.take(CARD, "first").unwrap();
    symlink("first", machine.path("alias")).unwrap();
    assert!(machine.take(CARD, "alias").is_ok());
    assert!(machine.take("pc-dio24@0x210", "first/../first").is_ok());
}

#[test]
fn overlapping_ports_and_equal_slots_collide() {
    let machine = Machine::new();
    let _claims = [CARD, "pci-dio24@03:04.0"].map(|card| machine.take(card, "first").unwrap());
    for (card, free) in [
        ("pc-dio24@0x214", false),
        ("pc-dio24@0x218", true),
        ("pci-dio24h@0000:03:04.0", false),
        ("pci-dio24@03:05.0", true),
    ] {
        assert_eq!(machine.take(card, "second").is_ok(), free, "{card}");
    }
}

#[test]
fn only_the_owner_can_release_a_claim() {
    let machine = Machine::new();
    machine.take(CARD, "first").unwrap();
    machine.write("first/record", "");
    machine.release(CARD, "second");
    assert!(machine.check(CARD, "second").is_err());
    machine.release(CARD, "first");
    assert!(machine.check(CARD, "second").is_ok());
}

#[test]
fn a_claim_that_was_removed_is_made_again() {
    let (machine, spec) = (Machine::new(), spec(CARD));
    let _claim = machine.take(CARD, "first").unwrap();
    machine.write("first/record", "");
    fs::remove_dir_all(machine.path("run/dio8255")).unwrap();
    assert!(machine.check(CARD, "second").is_ok());

    let (address, first) = (spec.address().unwrap(), machine.run_dir("first"));
    machine.host.restore_claim(&spec, &address, &first).unwrap();
    assert_fails(machine.check(CARD, "second"), Owned, &["first"]);
}

#[test]
fn of_many_run_directories_at_once_exactly_one_gets_the_card() {
    let machine = &Machine::new();
    let taken: Vec<_> = std::thread::scope(|scope| {
        let take = |n| scope.spawn(move || machine.take(CARD, &format!("dir{n}")));
        let threads: Vec<_> = (0..8).map(take).collect();
        threads.into_iter().map(|t| t.join().unwrap()).collect()
    });
    let refused = taken.iter().filter_map(|claim| claim.as_ref().err());
    assert_eq!(refused.map(|e| e.kind()).collect::<Vec<_>>(), [Owned; 7]);
}

#[test]
fn a_link_among_the_claims_is_not_followed() {
    for link in ["cards", "cards/lock", "cards/isa-0210-0217"] {
        let machine = Machine::new();
        let elsewhere = machine.run_dir("elsewhere");
        let target = if link == "cards" { "" } else { "file" };
        symlink(
            elsewhere.join(target),
            machine.path(format!("run/dio8255/{link}")),
        )
        .unwrap();
        assert_fails(machine.take(CARD, "first"), Io, &["/run/dio8255/cards"]);
        assert_eq!(fs::read_dir(elsewhere).unwrap().count(), 0);
    }
}

#[test]
fn a_process_that_is_stuck_in_a_claim_holds_up_nobody() {
    use nix::fcntl::{FcntlArg, fcntl};
    let machine = Machine::new();
    machine.take("pc-dio24@0x210", "first").unwrap();
    machine.write("first/record", "");
    let path = machine.path("run/dio8255/cards/lock");
    let stuck = fs::File::options().write(true).open(path).unwrap();
    let ports_0x210_to_0x217 = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0x210,
        l_len: 8,
        l_pid: 0,
    };
    fcntl(&stuck, FcntlArg::F_OFD_SETLK(&ports_0x210_to_0x217)).unwrap();

    let rival = machine.take("pc-dio24@0x214", "second");
    assert_fails(rival, Owned, &["another process is claiming", "fuser"]);
    machine.take("pc-dio24@0x218", "second").unwrap();
    machine.take("pci-dio24@03:04.0", "second").unwrap();
    machine.take("pc-dio24@0x210", "first").unwrap();
    machine.release("pc-dio24@0x210", "first");
    machine.check("pc-dio24@0x210", "second").unwrap();
}
