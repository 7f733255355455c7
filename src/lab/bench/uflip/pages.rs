//! How much each LUN is given to do.

/// An even number of pages for each of `luns`, few enough that a wide drive is quick to measure.
pub fn pages_each(luns: usize) -> u32 {
    (4096 / luns as u32).clamp(2, 256) * 2
}
