//! pblk (Bjørling et al., FAST 2017): stripe over the PUs, and let reads wait.

use super::{Policy, Work};

pub struct Pblk;

impl Policy for Pblk {
    fn has_parity(&self) -> bool {
        false
    }

    fn shields_reads_from(&self, _: Work) -> bool {
        false
    }
}
