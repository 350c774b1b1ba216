//! The Comedi calls that reach digital subdevices (`linux/comedi.h`).
//!
//! The structures hold pointers, so their sizes, and with them the request codes, differ between
//! 32-bit and 64-bit programs. A 64-bit kernel accepts both.

use std::{
    ffi::{c_int, c_uint},
    fs::File,
    io,
    os::fd::AsRawFd,
};

const NAME_LEN: usize = 20;
const OPTIONS: usize = 32;
/// The options from this one on describe firmware, and must be zero.
const PLAIN_OPTIONS: usize = 25;
/// Comedi packs a subdevice's number into a byte.
const MAX_SUBDEVICES: usize = 256;
const SUBD_DIO: c_uint = 5;
const SDF_LOCKED: c_uint = 0x4;
const INSN_BITS: c_uint = 0x0c00_0002;
const INSN_CONFIG: c_uint = 0x0c00_0003;
const CONFIG_DIO_INPUT: c_uint = 0;
const CONFIG_DIO_OUTPUT: c_uint = 1;
const CONFIG_DIO_QUERY: c_uint = 28;

#[repr(C)]
struct DevConfig {
    board_name: [u8; NAME_LEN],
    options: [c_int; OPTIONS],
}

#[derive(Default)]
#[repr(C)]
struct DevInfo {
    version_code: c_uint,
    n_subdevs: c_uint,
    driver_name: [u8; NAME_LEN],
    board_name: [u8; NAME_LEN],
    rest: [c_int; 32],
}

#[derive(Clone, Default)]
#[repr(C)]
struct SubdInfo {
    kind: c_uint,
    n_chan: c_uint,
    subd_flags: c_uint,
    rest: [c_uint; 15],
}

#[repr(C)]
struct Insn {
    insn: c_uint,
    n: c_uint,
    data: *mut c_uint,
    subdev: c_uint,
    chanspec: c_uint,
    unused: [c_uint; 3],
}

#[repr(C)]
struct InsnList {
    n_insns: c_uint,
    insns: *mut Insn,
}

// The sizes that a C compiler gives the header's structures, for either width of pointer.
const _: () = {
    let wide = size_of::<usize>() == 8;
    assert!(size_of::<DevConfig>() == 148 && size_of::<DevInfo>() == 176);
    assert!(size_of::<SubdInfo>() == 72);
    assert!(size_of::<Insn>() == if wide { 40 } else { 32 });
    assert!(size_of::<InsnList>() == if wide { 16 } else { 8 });
};

mod ioctl {
    use nix::{ioctl_read, ioctl_write_int_bad, ioctl_write_ptr, request_code_none};

    ioctl_write_ptr!(devconfig, b'd', 0, super::DevConfig);
    ioctl_read!(devinfo, b'd', 1, super::DevInfo);
    ioctl_read!(subdinfo, b'd', 2, super::SubdInfo);
    ioctl_write_int_bad!(lock, request_code_none!(b'd', 5));
    ioctl_read!(insnlist, b'd', 11, super::InsnList);
}

/// One step on a digital subdevice.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Instruction {
    /// Writes the channels in `mask`, if any. Its result is the level of every channel.
    Bits { mask: u32, bits: u32 },
    /// Sets the direction of the group that has this channel.
    Direct { channel: u32, output: bool },
    /// Its result is 1 if the driver has this channel configured as an output. It makes no bus
    /// cycle.
    IsOutput { channel: u32 },
}

/// A subdevice whose channels can be inputs or outputs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Digital {
    pub(crate) number: u32,
    pub(crate) channels: u32,
    /// Whether some open file has locked it.
    pub(crate) locked: bool,
}

/// An open /dev/comediN. Opening and closing it do not affect a digital subdevice.
pub(crate) struct Device(File);

impl Device {
    /// `node` must be one of Comedi's.
    pub(crate) fn new(node: File) -> Self {
        Self(node)
    }

    /// The driver's name for the board. It fails with ENODEV while no driver is attached.
    pub(crate) fn board(&self) -> io::Result<String> {
        let mut info = DevInfo::default();
        // SAFETY: the kernel writes one structure of this layout.
        unsafe { ioctl::devinfo(self.0.as_raw_fd(), &mut info) }?;
        let name = info.board_name.split(|&byte| byte == 0).next();
        Ok(String::from_utf8_lossy(name.unwrap_or_default()).into_owned())
    }

    pub(crate) fn digital_subdevices(&self) -> io::Result<Vec<Digital>> {
        let mut all = vec![SubdInfo::default(); MAX_SUBDEVICES];
        // SAFETY: the kernel writes one structure for each subdevice, and there is room for as
        // many as a device can have. The rest stay zero, which is the kind "unused".
        unsafe { ioctl::subdinfo(self.0.as_raw_fd(), all.as_mut_ptr()) }?;
        let digital = (0..).zip(all).filter(|(_, info)| info.kind == SUBD_DIO);
        let describe = |(number, info): (u32, SubdInfo)| Digital {
            number,
            channels: info.n_chan,
            locked: info.subd_flags & SDF_LOCKED != 0,
        };
        Ok(digital.map(describe).collect())
    }

    /// Keeps every other open file off a subdevice, until this one is closed.
    pub(crate) fn lock(&self, subdevice: u32) -> io::Result<()> {
        // SAFETY: the argument is an integer.
        unsafe { ioctl::lock(self.0.as_raw_fd(), subdevice as c_int) }?;
        Ok(())
    }

    /// Attaches the driver of an ISA board, which makes all its pins inputs.
    pub(crate) fn attach(&self, board: &str, options: &[u16]) -> io::Result<()> {
        if board.len() >= NAME_LEN || options.len() > PLAIN_OPTIONS {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let mut config = DevConfig {
            board_name: [0; NAME_LEN],
            options: [0; OPTIONS],
        };
        config.board_name[..board.len()].copy_from_slice(board.as_bytes());
        for (place, &option) in config.options.iter_mut().zip(options) {
            *place = option.into();
        }
        // SAFETY: the kernel reads one structure of this layout.
        unsafe { ioctl::devconfig(self.0.as_raw_fd(), &config) }?;
        Ok(())
    }

    /// Detaches the driver, if there is one. Without this, another attach fails with EBUSY.
    pub(crate) fn detach(&self) -> io::Result<()> {
        // SAFETY: the kernel takes a null pointer as the request to detach, and reads nothing.
        unsafe { ioctl::devconfig(self.0.as_raw_fd(), std::ptr::null()) }?;
        Ok(())
    }

    /// Runs the instructions in one system call, and returns the result of each.
    pub(crate) fn run(&self, subdevice: u32, list: &[Instruction]) -> io::Result<Vec<u32>> {
        let encode = |instruction: &Instruction| match *instruction {
            Instruction::Bits { mask, bits } => (INSN_BITS, 0, 2, [mask, bits]),
            Instruction::Direct { channel, output } => {
                let direction = match output {
                    true => CONFIG_DIO_OUTPUT,
                    false => CONFIG_DIO_INPUT,
                };
                (INSN_CONFIG, channel, 1, [direction, 0])
            }
            Instruction::IsOutput { channel } => (INSN_CONFIG, channel, 2, [CONFIG_DIO_QUERY, 0]),
        };
        let mut encoded: Vec<_> = list.iter().map(encode).collect();
        let mut insns: Vec<_> = encoded
            .iter_mut()
            .map(|(insn, chanspec, n, data)| Insn {
                insn: *insn,
                n: *n,
                data: data.as_mut_ptr(),
                subdev: subdevice,
                chanspec: *chanspec,
                unused: [0; 3],
            })
            .collect();
        let mut call = InsnList {
            n_insns: insns.len() as c_uint,
            insns: insns.as_mut_ptr(),
        };
        // SAFETY: the kernel reads `n_insns` instructions, and reads and writes at most `n` words
        // at each one's `data`, which has two. Both vectors outlive the call, and do not move.
        unsafe { ioctl::insnlist(self.0.as_raw_fd(), &mut call) }?;
        Ok(encoded.iter().map(|(.., data)| data[1]).collect())
    }
}
