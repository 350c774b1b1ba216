//! Other makers' words for ports and pins.

use crate::common::{Rig, both};

const CARD: &str = "card.rack = { model = 'cio-dio48', base = 0x300 }\n";

#[test]
fn a_spelling_with_one_meaning_works_in_the_file_and_in_commands() {
    let lamp = "line.lamp = { pin = 'SecondPortA.3', direction = 'output' }";
    both(&format!("{CARD}{lamp}"), |rig| {
        rig.ok("set lamp=off");
        assert_eq!(rig.level("1.A3"), 0);
        rig.ok("set SECONDPORTA3=high");
        assert_eq!(rig.ok("get lamp"), "lamp=on");
        rig.ok("sim drive FIRSTPORTB=0x5a CH=3");
        assert_eq!(rig.ok("get PortB pch 1.PA.3"), "B=0x5a\nCU=0x3\n1.A3=1");
        rig.ok("mode CH=out");
        assert!(rig.ok("mode").contains("CU=out CL=in"));
    });
}

#[test]
fn a_spelling_with_a_number_is_answered_with_ours() {
    let lamp = "line.lamp = { pin = 'A0', direction = 'output' }";
    both(&format!("{CARD}{lamp}"), |rig| {
        rig.refuses("get 8", 2, &["channel", "write B0"]);
        rig.refuses("set port0/line0=0", 2, &["write A0"]);
        rig.refuses("set PA3-PA0=0", 2, &["write A0-A3"]);
        rig.refuses("mode P2A=out", 2, &["write 1.A"]);
    });
    let rig = Rig::new(&format!("{CARD}{}", lamp.replace("A0", "DIO25")));
    rig.run("check").fails(2, &["write 1.A1"]);
}

#[test]
fn a_lines_own_name_wins_and_a_slip_for_it_reaches_no_port() {
    let lines = "line.porta = { pin = 'A0', direction = 'output' }
                 line.ch = { pin = 'B0-B3', direction = 'output' }
                 line.clog = { pin = 'C0', direction = 'output' }";
    both(&format!("{CARD}{lines}"), |rig| {
        rig.ok("set porta=on ch=12");
        assert_eq!(rig.ok("get porta ch"), "porta=on\nch=12");
        assert_eq!(rig.ok("sim pins A B"), "A=0xff\nB=0xfc");
        rig.refuses("set Porta=1", 2, &["did you mean \"porta\"", "write A"]);
        rig.refuses("set portb=1", 2, &["did you mean \"porta\"", "write B"]);
        rig.refuses("set clo=1", 2, &["did you mean \"clog\"", "write CL"]);
    });
}
