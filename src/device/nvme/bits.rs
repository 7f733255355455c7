//! Sets of queues and of interrupt vectors, so that idle ones cost nothing.

use crate::base::cast::to_u16;

/// A set of numbers below 128.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BitSet(u128);

const _: () = assert!(super::VECTORS <= 128);

impl BitSet {
    pub fn insert(&mut self, member: u16) {
        self.0 |= 1 << member;
    }

    pub fn remove(&mut self, member: u16) {
        self.0 &= !(1 << member);
    }

    pub fn set(&mut self, member: u16, present: bool) {
        self.0 = self.0 & !(1 << member) | u128::from(present) << member;
    }

    pub fn contains(self, member: u16) -> bool {
        self.0 >> member & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members in ascending order.
    pub fn iter(mut self) -> impl Iterator<Item = u16> {
        std::iter::from_fn(move || {
            let lowest = (self.0 != 0).then(|| to_u16(self.0.trailing_zeros()))?;
            self.0 &= self.0 - 1;
            Some(lowest)
        })
    }

    /// The members above `last`, then the others.
    pub fn iter_after(self, last: u16) -> impl Iterator<Item = u16> {
        let above = u128::MAX << last << 1;
        (Self(self.0 & above).iter()).chain(Self(self.0 & !above).iter())
    }
}
