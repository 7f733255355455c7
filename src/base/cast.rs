//! Conversions between numbers that say what becomes of a value that does not fit.

const _: () = assert!(usize::BITS == u64::BITS);

/// Loses nothing on the machines that this runs on.
#[inline]
#[expect(clippy::cast_possible_truncation)]
pub const fn to_usize(value: u64) -> usize {
    value as usize
}

/// For a count that is known to fit. One that does not is the largest there is.
#[inline]
pub fn to_u32(count: impl TryInto<u32>) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

/// Rounds down. What is negative or not a number becomes 0, and what is too large saturates.
#[inline]
#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss)]
pub fn floor(value: f64) -> u64 {
    value as u64
}

/// As [`to_u32`].
#[inline]
pub fn to_u16(count: impl TryInto<u16>) -> u16 {
    count.try_into().unwrap_or(u16::MAX)
}

/// As [`to_u32`].
#[inline]
pub fn to_u8(count: impl TryInto<u8>) -> u8 {
    count.try_into().unwrap_or(u8::MAX)
}

/// For a constant, which fails to compile if it does not fit.
#[expect(clippy::cast_possible_truncation)]
pub const fn const_u32(value: usize) -> u32 {
    assert!(value <= u32::MAX as usize);
    value as u32
}
