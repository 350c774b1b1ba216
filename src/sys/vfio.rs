//! The VFIO calls that reach a PCI card's regions and its INTx line (`linux/vfio.h`).

use std::{
    ffi::{CStr, c_int},
    fs::File,
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd},
};

const API_VERSION: c_int = 0;
const TYPE1V2_IOMMU: c_int = 3;
const GROUP_VIABLE: u32 = 1 << 0;
const INTX_INDEX: u32 = 0;
const DATA_NONE: u32 = 1 << 0;
const DATA_EVENTFD: u32 = 1 << 2;
const ACTION_MASK: u32 = 1 << 3;
const ACTION_UNMASK: u32 = 1 << 4;
const ACTION_TRIGGER: u32 = 1 << 5;

#[derive(Default)]
#[repr(C)]
struct GroupStatus {
    argsz: u32,
    flags: u32,
}

#[derive(Default)]
#[repr(C)]
struct RegionInfo {
    argsz: u32,
    flags: u32,
    index: u32,
    cap_offset: u32,
    size: u64,
    offset: u64,
}

#[repr(C)]
struct IrqSet {
    argsz: u32,
    flags: u32,
    index: u32,
    start: u32,
    count: u32,
    eventfd: c_int,
}

mod ioctl {
    use nix::{
        ioctl_none_bad, ioctl_readwrite_bad, ioctl_write_int_bad, ioctl_write_ptr_bad,
        request_code_none as code,
    };

    ioctl_none_bad!(api_version, code!(b';', 100));
    ioctl_write_int_bad!(set_iommu, code!(b';', 102));
    ioctl_readwrite_bad!(group_status, code!(b';', 103), super::GroupStatus);
    ioctl_write_ptr_bad!(set_container, code!(b';', 104), libc::c_int);
    ioctl_write_ptr_bad!(device_fd, code!(b';', 106), libc::c_char);
    ioctl_readwrite_bad!(region_info, code!(b';', 108), super::RegionInfo);
    ioctl_write_ptr_bad!(set_irqs, code!(b';', 110), super::IrqSet);
}

/// The step at which opening a device failed.
pub(crate) enum Failure {
    /// Another device of the group has an ordinary driver.
    NotViable,
    Iommu(io::Error),
    Other(io::Error),
}

impl From<nix::Error> for Failure {
    fn from(cause: nix::Error) -> Self {
        Self::Other(cause.into())
    }
}

/// An open device. Opening it resets the card, and so does dropping it.
pub(crate) struct Device {
    file: File,
    _group: File,
    _container: File,
}

impl Device {
    /// `container` is /dev/vfio/vfio, and `group` the node of the device's IOMMU group.
    pub(crate) fn open(container: File, group: File, name: &CStr) -> Result<Self, Failure> {
        let (container_fd, group_fd) = (container.as_raw_fd(), group.as_raw_fd());
        // SAFETY: the call takes no argument.
        if unsafe { ioctl::api_version(container_fd) }? != API_VERSION {
            return Err(Failure::Other(io::ErrorKind::Unsupported.into()));
        }
        let mut status = GroupStatus {
            argsz: size_of::<GroupStatus>() as u32,
            ..GroupStatus::default()
        };
        // SAFETY: the kernel writes at most `argsz` bytes to the structure.
        unsafe { ioctl::group_status(group_fd, &mut status) }?;
        if status.flags & GROUP_VIABLE == 0 {
            return Err(Failure::NotViable);
        }
        // SAFETY: the kernel reads one int through the pointer.
        unsafe { ioctl::set_container(group_fd, &container_fd) }?;
        // SAFETY: the argument is an integer. No memory is ever mapped for DMA.
        unsafe { ioctl::set_iommu(container_fd, TYPE1V2_IOMMU) }
            .map_err(|cause| Failure::Iommu(cause.into()))?;
        // SAFETY: the kernel reads a terminated string, and returns a new descriptor,
        // which nothing else owns.
        let file = unsafe { File::from_raw_fd(ioctl::device_fd(group_fd, name.as_ptr())?) };
        Ok(Self {
            file,
            _group: group,
            _container: container,
        })
    }

    /// The file in which the regions lie.
    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// A BAR's position in the file, and its length.
    pub(crate) fn region(&self, bar: u8) -> io::Result<(u64, u64)> {
        let mut info = RegionInfo {
            argsz: size_of::<RegionInfo>() as u32,
            index: bar.into(),
            ..RegionInfo::default()
        };
        // SAFETY: the kernel writes at most `argsz` bytes to the structure.
        unsafe { ioctl::region_info(self.file.as_raw_fd(), &mut info) }?;
        Ok((info.offset, info.size))
    }

    /// Makes each INTx interrupt signal `event` and mask itself. `None` turns INTx off.
    pub(crate) fn deliver_intx(&self, event: Option<BorrowedFd>) -> io::Result<()> {
        match event {
            Some(event) => self.set_intx(DATA_EVENTFD | ACTION_TRIGGER, 1, event.as_raw_fd()),
            None => self.set_intx(DATA_NONE | ACTION_TRIGGER, 0, -1),
        }
    }

    pub(crate) fn mask_intx(&self, masked: bool) -> io::Result<()> {
        let action = if masked { ACTION_MASK } else { ACTION_UNMASK };
        self.set_intx(DATA_NONE | action, 1, -1)
    }

    fn set_intx(&self, flags: u32, count: u32, eventfd: c_int) -> io::Result<()> {
        let set = IrqSet {
            argsz: size_of::<IrqSet>() as u32,
            flags,
            index: INTX_INDEX,
            start: 0,
            count,
            eventfd,
        };
        // SAFETY: the kernel reads at most `argsz` bytes of the structure.
        unsafe { ioctl::set_irqs(self.file.as_raw_fd(), &set) }?;
        Ok(())
    }
}
