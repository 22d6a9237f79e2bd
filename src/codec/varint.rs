//! Unsigned integers in seven-bit groups, lowest first; a set top bit means that more follow.
//!
//! These bytes are part of the stored format, so their twenty lines stay here, where no upgrade can change them.

pub fn put(out: &mut impl Extend<u8>, mut value: u64) {
    while value >= 0x80 {
        out.extend([value as u8 | 0x80]);
        value >>= 7;
    }
    out.extend([value as u8]);
}

/// Takes one integer off the front of `input`; `None` if it is cut short or too long.
pub fn take(input: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *input.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}
