//! RAIL (Litz et al., ACM TOS 2022): no read waits for a write or an erase.

use super::{Policy, Work};

pub struct Rail;

impl Policy for Rail {
    fn has_parity(&self) -> bool {
        true
    }

    fn shields_reads_from(&self, _: Work) -> bool {
        true
    }
}
