//! VCD files, as pyvcd reads them.

use nix::sys::signal::Signal;

use crate::common::{Job, Rig, until};

const PLANT: &str = r#"
card.rack = { model = "pci-dio24" }
[line]
"tür" = { pin = "A0", direction = "output" }
"tör" = { pin = "A1", direction = "output" }
"泵" = { pin = "A2", direction = "output" }
2nd-door = { pin = "A3", direction = "output" }
"höhe" = { pin = "C0-C1", direction = "output" }
"#;

const READ: &str = "
import vcd.reader
for token in vcd.reader.tokenize(open('dump.vcd', 'rb')):
    if token.kind.name == 'VAR': print(token.data.ref_str)
    if token.kind.name == 'CHANGE_SCALAR': print(token.data.value, end='')
";

#[test]
fn names_in_any_script_are_taken_and_stay_apart() {
    let rig = Rig::served(PLANT);
    let watch = rig.start("watch --vcd dump.vcd tür tör 泵 2nd-door höhe rack:0.B0");
    let dump = || std::fs::read_to_string(rig.path("dump.vcd")).unwrap_or_default();
    until("the header", || dump().contains("$dumpvars"));
    rig.ok("set tür=on");
    until("the change", || dump().contains("1!"));
    watch.stop(Signal::SIGINT);
    let read = Job::start(rig.program(crate::python()).args(["-c", READ]))
        .finish()
        .ok();
    let names = "t_u00fc_r\nt_u00f6_r\n_u6cf5_\n2nd-door\nh_u00f6_he[1]\nh_u00f6_he[0]\nrack:0.B0";
    assert_eq!(read, format!("{names}\n00000011"));
}
