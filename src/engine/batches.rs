//! One client's JSON-RPC batches. Each is answered as a whole, once its last request is.

use std::collections::BTreeMap;

/// Tells a client's unfinished batches apart.
pub(crate) type BatchId = u64;

struct Batch {
    /// How many of its requests have not been answered.
    owed: usize,
    /// The answers so far, each on a line.
    answers: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Batches {
    unfinished: BTreeMap<BatchId, Batch>,
    last_id: BatchId,
}

impl Batches {
    pub(super) fn open(&mut self, requests: usize) -> BatchId {
        self.last_id += 1;
        let (owed, answers) = (requests, Vec::new());
        self.unfinished
            .insert(self.last_id, Batch { owed, answers });
        self.last_id
    }

    /// The size of the answers that wait for others.
    pub(super) fn held_bytes(&self) -> usize {
        self.unfinished.values().map(|b| b.answers.len()).sum()
    }

    /// Takes one request's answer, which for a notification is nothing. After the last, the
    /// whole batch goes to `out`.
    pub(super) fn answer(
        &mut self,
        id: BatchId,
        put: impl FnOnce(&mut Vec<u8>),
        out: &mut Vec<u8>,
    ) {
        let Some(mut batch) = self.unfinished.remove(&id) else {
            return;
        };
        put(&mut batch.answers);
        batch.owed -= 1;
        if batch.owed > 0 {
            self.unfinished.insert(id, batch);
        } else if let Some(lines) = batch.answers.strip_suffix(b"\n") {
            out.push(b'[');
            out.extend(lines.iter().map(|&b| if b == b'\n' { b',' } else { b }));
            out.extend_from_slice(b"]\n");
        }
    }
}
