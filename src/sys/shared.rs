//! Memory that processes share through a file, and that outlives any of them.

use std::{
    fs::File,
    io,
    os::fd::AsRawFd,
    ptr, slice,
    sync::atomic::{AtomicU32, AtomicU64, Ordering, fence},
};

use super::shared_guard::Guard;

/// A shared mapping of a whole file.
///
/// Every access is to atomic words, so nothing that another process does to the file is undefined
/// here. An offset out of range, or a write to a read-only mapping, is a bug and panics.
#[derive(Debug)]
pub(crate) struct SharedFile {
    start: *mut AtomicU64,
    len: usize,
    writable: bool,
    guard: Option<Guard>,
}

// SAFETY: the mapping belongs to no thread, and is reached only through atomics.
unsafe impl Send for SharedFile {}
// SAFETY: as above.
unsafe impl Sync for SharedFile {}

impl SharedFile {
    /// Maps the first `len` bytes of `file`, which may be closed afterwards.
    pub(crate) fn map(file: &File, len: usize, writable: bool) -> io::Result<Self> {
        let mut mapping = Self::new(len, writable, libc::MAP_SHARED, file.as_raw_fd())?;
        mapping.guard = Some(Guard::new(mapping.start.addr(), len)?);
        Ok(mapping)
    }

    /// Zeroed memory with no file behind it.
    pub(crate) fn anonymous(len: usize) -> io::Result<Self> {
        Self::new(len, true, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1)
    }

    fn new(len: usize, writable: bool, flags: i32, fd: i32) -> io::Result<Self> {
        let protection = libc::PROT_READ | if writable { libc::PROT_WRITE } else { 0 };
        // SAFETY: the kernel picks the address, so no existing memory changes.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self {
            start: start.cast(),
            len,
            writable,
            guard: None,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether an access found the file truncated, or its file system full. From then on the
    /// mapping is private, zero-filled memory, and no write reaches the file.
    #[inline]
    pub(crate) fn is_lost(&self) -> bool {
        self.guard.as_ref().is_some_and(Guard::has_fired)
    }

    /// The word at `offset`, a multiple of 8, with acquire ordering. On a read-only mapping its two
    /// halves are read one after the other, so they may come from different stores.
    #[inline]
    pub(crate) fn load(&self, offset: usize) -> u64 {
        let value = u64::from_ne_bytes(self.load_relaxed(self.word(offset)));
        fence(Ordering::Acquire);
        value
    }

    /// Stores the word at `offset`, a multiple of 8, after every earlier write.
    #[inline]
    pub(crate) fn store(&self, offset: usize, value: u64) {
        assert!(self.writable);
        self.word(offset).store(value, Ordering::Release);
    }

    /// Stores `new` if the word is `old`. Otherwise the error holds the word's current value.
    #[inline]
    pub(crate) fn exchange(&self, offset: usize, old: u64, new: u64) -> Result<u64, u64> {
        assert!(self.writable);
        self.word(offset)
            .compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire)
    }

    /// Copies bytes out, from any offset.
    pub(crate) fn read(&self, mut offset: usize, mut bytes: &mut [u8]) {
        assert!(offset <= self.len() && bytes.len() <= self.len() - offset);
        let words = self.words();
        while !bytes.is_empty() {
            let skip = offset % 8;
            let word = self.load_relaxed(&words[offset / 8]);
            let (part, rest) = bytes.split_at_mut(bytes.len().min(8 - skip));
            match <&mut [u8; 8]>::try_from(&mut *part) {
                Ok(whole) => *whole = word,
                Err(_) => part.copy_from_slice(&word[skip..skip + part.len()]),
            }
            offset += part.len();
            bytes = rest;
        }
    }

    /// Copies bytes in, at any offset. Writers that share a word must take turns.
    pub(crate) fn write(&self, mut offset: usize, mut bytes: &[u8]) {
        assert!(self.writable && offset <= self.len() && bytes.len() <= self.len() - offset);
        let words = self.words();
        while !bytes.is_empty() {
            let skip = offset % 8;
            let cell = &words[offset / 8];
            let (part, rest) = bytes.split_at(bytes.len().min(8 - skip));
            let word = <[u8; 8]>::try_from(part).unwrap_or_else(|_| {
                let mut word = cell.load(Ordering::Relaxed).to_ne_bytes();
                word[skip..skip + part.len()].copy_from_slice(part);
                word
            });
            cell.store(u64::from_ne_bytes(word), Ordering::Relaxed);
            offset += part.len();
            bytes = rest;
        }
    }

    /// An atomic load may be built from an instruction that writes. Rust rules that out only for a
    /// relaxed load, and on 32-bit processors only for one of at most four bytes.
    #[inline]
    fn load_relaxed(&self, word: &AtomicU64) -> [u8; 8] {
        if self.writable {
            return word.load(Ordering::Relaxed).to_ne_bytes();
        }
        // SAFETY: the halves have the size of the word, and need less alignment. Every access to a
        // read-only mapping is made here, so none is of another size.
        let halves = unsafe { &*ptr::from_ref(word).cast::<[AtomicU32; 2]>() };
        let [[a, b, c, d], [e, f, g, h]] = halves
            .each_ref()
            .map(|half| half.load(Ordering::Relaxed).to_ne_bytes());
        [a, b, c, d, e, f, g, h]
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU64 {
        assert!(offset & 7 == 0 && offset < self.len);
        // SAFETY: the offset is aligned and inside the mapping, which lives as long as `self`.
        unsafe { &*self.start.add(offset / 8) }
    }

    fn words(&self) -> &[AtomicU64] {
        // SAFETY: a mapping is whole pages, so it is aligned and covers `len` rounded up to a
        // word. It lives as long as `self`, and any bits are a valid atomic.
        unsafe { slice::from_raw_parts(self.start, self.len.div_ceil(8)) }
    }
}

impl Drop for SharedFile {
    fn drop(&mut self) {
        // The handler must forget these addresses before they can be given out again.
        self.guard = None;
        // SAFETY: this is the mapping that `new` made, and no reference into it is left.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(len: u64) -> File {
        let file = tempfile::tempfile().unwrap();
        file.set_len(len).unwrap();
        file
    }

    #[test]
    fn bytes_at_any_offset_reach_another_mapping_and_spare_their_neighbours() {
        let file = file(61);
        let writer = SharedFile::map(&file, 61, true).unwrap();
        let reader = SharedFile::map(&file, 61, false).unwrap();
        let mut expected = [0; 61];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let start = random.usize(..=61);
            let end = random.usize(start..=61);
            random.fill(&mut expected[start..end]);
            writer.write(start, &expected[start..end]);
            let from = random.usize(..=start);
            let mut seen = vec![0; 61 - from];
            reader.read(from, &mut seen);
            assert_eq!(seen, expected[from..]);
        }
    }

    #[test]
    fn a_truncated_file_loses_its_own_mapping_and_no_other() {
        let (cut, whole) = (file(8192), file(8192));
        let lost = SharedFile::map(&cut, 8192, true).unwrap();
        let kept = SharedFile::map(&whole, 8192, true).unwrap();
        lost.store(4096, 7);
        kept.store(4096, 9);
        cut.set_len(0).unwrap();
        assert_eq!((lost.load(4096), lost.is_lost()), (0, true));
        assert_eq!((kept.load(4096), kept.is_lost()), (9, false));
        drop(lost);
        assert!(!SharedFile::map(&whole, 8192, false).unwrap().is_lost());
    }
}
