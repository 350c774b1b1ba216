//! A type for each kind of index, so that a port cannot be mistaken for a chip, a card or a line.
//!
//! Chips are numbered across all cards in the order of the config file, and ports across all chips.
//! An id is valid only for the config that it came from.

use std::marker::PhantomData;
use std::ops::{Deref, Index, IndexMut};

use crate::chip::Port;

/// A position in a [`ById`]. The limits on a config file keep every position below 65,536.
pub(crate) trait Id: Copy {
    fn from_index(index: usize) -> Self;

    fn index(self) -> usize;
}

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
        pub(crate) struct $name(u16);

        impl Id for $name {
            fn from_index(index: usize) -> Self {
                Self(index.try_into().unwrap_or(u16::MAX))
            }

            fn index(self) -> usize {
                self.0.into()
            }
        }
    )*};
}

ids! {
    /// A `[card]` table.
    CardId,
    /// A chip, on any card.
    ChipId,
    /// A port, on any chip.
    PortId,
    /// A `[line]` table.
    LineId,
    /// A `[watchdog]` table.
    WatchdogId,
}

impl ChipId {
    pub(crate) fn port(self, letter: Port) -> PortId {
        PortId::from_index(Port::ALL.len() * self.index() + letter.index())
    }

    /// Ports A, B and C.
    pub(crate) fn ports(self) -> [PortId; 3] {
        Port::ALL.map(|letter| self.port(letter))
    }
}

impl PortId {
    pub(crate) fn chip(self) -> ChipId {
        ChipId::from_index(self.index() / Port::ALL.len())
    }

    pub(crate) fn letter(self) -> Port {
        Port::ALL[self.index() % Port::ALL.len()]
    }
}

/// A list that only one type of id can index.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct ById<I, T>(Vec<T>, PhantomData<I>);

impl<I: Id, T> ById<I, T> {
    pub(crate) fn ids(&self) -> impl Iterator<Item = I> + Clone + use<I, T> {
        (0..self.0.len()).map(I::from_index)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = (I, &T)> {
        self.ids().zip(&self.0)
    }

    pub(crate) fn entries_mut(&mut self) -> impl Iterator<Item = (I, &mut T)> {
        self.ids().zip(&mut self.0)
    }

    /// The id of the first item that passes a test.
    pub(crate) fn find(&self, test: impl FnMut(&T) -> bool) -> Option<I> {
        self.0.iter().position(test).map(I::from_index)
    }

    /// The id for an index that came from outside, if there is such an item.
    pub(crate) fn checked_id(&self, index: usize) -> Option<I> {
        (index < self.0.len()).then(|| I::from_index(index))
    }

    /// The id that the next item will get.
    pub(crate) fn next_id(&self) -> I {
        I::from_index(self.0.len())
    }

    pub(crate) fn push(&mut self, item: T) -> I {
        let id = self.next_id();
        self.0.push(item);
        id
    }

    /// A list with the same ids.
    pub(crate) fn map<U>(&self, make: impl FnMut(&T) -> U) -> ById<I, U> {
        self.0.iter().map(make).collect()
    }
}

impl<I, T> Default for ById<I, T> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<I, T> Deref for ById<I, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<I: Id, T> Index<I> for ById<I, T> {
    type Output = T;

    fn index(&self, id: I) -> &T {
        &self.0[id.index()]
    }
}

impl<I: Id, T> IndexMut<I> for ById<I, T> {
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.0[id.index()]
    }
}

impl<I, T> FromIterator<T> for ById<I, T> {
    fn from_iter<Items: IntoIterator<Item = T>>(items: Items) -> Self {
        Self(items.into_iter().collect(), PhantomData)
    }
}

impl<'a, I, T> IntoIterator for &'a ById<I, T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl<I, T> IntoIterator for ById<I, T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
