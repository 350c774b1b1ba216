//! Port I/O instructions, behind a grant from `ioperm`.

use std::{cell::RefCell, io, marker::PhantomData, ops::RangeInclusive};

thread_local! {
    /// The kernel does not count grants, so one revoke would end an overlapping grant too.
    static GRANTS: RefCell<Vec<RangeInclusive<u16>>> = const { RefCell::new(Vec::new()) };
}

/// This thread's permission to use a range of I/O ports.
pub(crate) struct PortRange {
    first: u16,
    last: u16,
    /// A grant belongs to one thread.
    not_send: PhantomData<*const ()>,
}

impl PortRange {
    pub(crate) fn grant(ports: RangeInclusive<u16>) -> io::Result<Self> {
        let (first, last) = (*ports.start(), *ports.end());
        cpu::permit(first, ports.len(), true)?;
        GRANTS.with_borrow_mut(|grants| grants.push(ports));
        Ok(Self {
            first,
            last,
            not_send: PhantomData,
        })
    }

    /// `None` if `offset` is outside the range.
    #[inline]
    pub(crate) fn read(&self, offset: u16) -> Option<u8> {
        let port = self.port(offset)?;
        // SAFETY: this thread holds a grant for the port, and port I/O touches no memory.
        Some(unsafe { cpu::inb(port) })
    }

    /// `None` if `offset` is outside the range.
    #[inline]
    pub(crate) fn write(&self, offset: u16, byte: u8) -> Option<()> {
        let port = self.port(offset)?;
        // SAFETY: this thread holds a grant for the port, and port I/O touches no memory.
        unsafe { cpu::outb(port, byte) };
        Some(())
    }

    #[inline]
    fn port(&self, offset: u16) -> Option<u16> {
        self.first.checked_add(offset).filter(|&p| p <= self.last)
    }
}

impl Drop for PortRange {
    fn drop(&mut self) {
        // If the list is gone, the thread is ending and its grants end with it.
        let _ = GRANTS.try_with(|grants| {
            for port in withdraw(&mut grants.borrow_mut(), self.first..=self.last) {
                let _ = cpu::permit(port, 1, false);
            }
        });
    }
}

/// Takes one grant off the list, and returns its ports that no other grant covers.
fn withdraw(grants: &mut Vec<RangeInclusive<u16>>, ports: RangeInclusive<u16>) -> Vec<u16> {
    if let Some(index) = grants.iter().position(|grant| *grant == ports) {
        grants.swap_remove(index);
    }
    ports
        .filter(|port| !grants.iter().any(|grant| grant.contains(port)))
        .collect()
}

#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
mod cpu {
    use std::io;

    pub(super) use x86::io::{inb, outb};

    pub(super) fn permit(first: u16, count: usize, on: bool) -> io::Result<()> {
        let (first, on) = (libc::c_ulong::from(first), libc::c_long::from(on));
        // SAFETY: ioperm takes three integers, and changes only this thread's port bitmap.
        match unsafe { libc::syscall(libc::SYS_ioperm, first, count, on) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Other processors have no port instructions, so no grant is ever made.
#[cfg(not(any(target_arch = "x86", target_arch = "x86_64")))]
mod cpu {
    use std::io;

    pub(super) fn permit(_: u16, _: usize, _: bool) -> io::Result<()> {
        Err(io::Error::from_raw_os_error(libc::ENOSYS))
    }

    pub(super) unsafe fn inb(_: u16) -> u8 {
        unreachable!("a PortRange cannot exist here")
    }

    pub(super) unsafe fn outb(_: u16, _: u8) {
        unreachable!("a PortRange cannot exist here")
    }
}

#[cfg(test)]
mod tests {
    use super::withdraw;

    #[test]
    fn ending_a_grant_spares_the_ports_that_another_covers() {
        let mut grants = vec![0x210..=0x213, 0x210..=0x213, 0x212..=0x215];
        assert!(withdraw(&mut grants, 0x210..=0x213).is_empty());
        assert_eq!(withdraw(&mut grants, 0x210..=0x213), [0x210, 0x211]);
        assert_eq!(withdraw(&mut grants, 0x212..=0x215).len(), 4);
    }
}
