//! Reading a fuzzer's input as a list of choices.

use arbitrary::{Result, Unstructured};

/// The most steps that one input may ask for.
const MAX_STEPS: usize = 200;

/// Does `step` until the input is used up.
pub fn steps(
    input: &mut Unstructured,
    mut step: impl FnMut(&mut Unstructured) -> Result<()>,
) -> Result<()> {
    for _ in 0..MAX_STEPS {
        if input.is_empty() || step(input).is_err() {
            break;
        }
    }
    Ok(())
}

/// A number that is mostly small, and otherwise at the edge of some integer type or anything.
pub fn number(input: &mut Unstructured) -> Result<u64> {
    Ok(match input.arbitrary::<u8>()? {
        small @ 0..128 => u64::from(small % 8),
        128..192 => input.arbitrary::<u8>()?.into(),
        edge @ 192..240 => {
            let bits = input.choose(&[8, 12, 16, 31, 32, 45, 47, 48, 63, 64])?;
            (u64::MAX >> (64 - bits)).wrapping_add_signed(i64::from(edge % 4) - 2)
        }
        _ => input.arbitrary()?,
    })
}

/// Mostly `sound`, so that an input gets past the first checks.
pub fn mostly(input: &mut Unstructured, sound: u64) -> Result<u64> {
    match input.arbitrary::<u8>()? {
        0..240 => Ok(sound),
        240..248 => Ok(sound.wrapping_add_signed(input.arbitrary::<i8>()?.into())),
        _ => number(input),
    }
}

/// Up to `most` bytes of the input.
pub fn some_bytes<'a>(input: &mut Unstructured<'a>, most: usize) -> Result<&'a [u8]> {
    let len = input.int_in_range(0..=most)?;
    input.bytes(len.min(input.len()))
}
