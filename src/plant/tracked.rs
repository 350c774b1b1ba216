//! A value that knows whether it has been changed.

use std::ops::{Deref, DerefMut};

/// Any mutable access counts as a change, so no code has to remember to say so.
pub(super) struct Tracked<T> {
    value: T,
    changed: bool,
}

impl<T> Tracked<T> {
    pub(super) fn new(value: T) -> Self {
        let changed = false;
        Self { value, changed }
    }

    /// The value, if it has been changed since the last call.
    pub(super) fn take_change(&mut self) -> Option<&T> {
        std::mem::take(&mut self.changed).then_some(&self.value)
    }
}

impl<T> Deref for Tracked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Tracked<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.changed = true;
        &mut self.value
    }
}
