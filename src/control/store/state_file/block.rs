//! Blocks, the checked pieces of which the state file is made.
//!
//! A block is a 4-byte length, a CRC-32, and that many bytes of postcard, padded to 8.

use postcard::ser_flavors::Flavor;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The size of a block's length and checksum.
const HEAD: usize = 8;

/// Reads some of a state file's bytes, from a mapping or from memory.
pub(super) type Bytes<'a> = &'a dyn Fn(usize, usize) -> Option<Vec<u8>>;

/// Builds a block from the fields of its value, one after another.
pub(super) struct BlockWriter(Vec<u8>);

impl BlockWriter {
    pub(super) fn new() -> Self {
        let mut bytes = Vec::with_capacity(1024);
        bytes.extend([0; HEAD]);
        Self(bytes)
    }

    pub(super) fn put(&mut self, value: &impl Serialize) {
        // With the stored types, postcard fails only for lack of room, and a `Vec` grows.
        let _ = postcard::serialize_with_flavor(value, self);
    }

    /// Adds what reads back as a `Vec` of these items.
    pub(super) fn put_list(&mut self, items: impl ExactSizeIterator<Item: Serialize>) {
        self.put_counted(items.len(), items);
    }

    /// Like [`Self::put_list`], for items whose number the caller has counted.
    pub(super) fn put_counted(&mut self, count: usize, items: impl Iterator<Item: Serialize>) {
        self.put(&count);
        items.for_each(|item| self.put(&item));
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        let (head, body) = self.0.split_at_mut(HEAD);
        head[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        head[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        self.0.resize(self.0.len().next_multiple_of(8), 0);
        self.0
    }
}

impl Flavor for &mut BlockWriter {
    type Output = ();

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut block = BlockWriter::new();
    block.put(value);
    block.finish()
}

/// The value of the block at an offset, and where the block ends. `None` if it is damaged.
pub(super) fn decode<T: DeserializeOwned>(bytes: Bytes<'_>, at: usize) -> Option<(T, usize)> {
    let head = bytes(at, HEAD)?;
    let body = bytes(at + HEAD, word(&head, 0))?;
    let value = (crc32fast::hash(&body) as usize == word(&head, 4)).then_some(&body)?;
    let end = (at + HEAD + body.len()).next_multiple_of(8);
    Some((postcard::from_bytes(value).ok()?, end))
}

/// The little-endian 4-byte number at an offset.
pub(super) fn word(bytes: &[u8], at: usize) -> usize {
    let word = bytes[at..].first_chunk().copied().unwrap_or_default();
    u32::from_le_bytes(word) as usize
}
