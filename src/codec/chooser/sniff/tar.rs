//! The header of a tar member.

pub const BLOCK: usize = 512;

/// The length of the regular file that follows, if `block` is a POSIX or GNU header for one.
#[inline]
pub fn member_size(block: &[u8; BLOCK]) -> Option<u64> {
    if &block[257..262] != b"ustar" || !matches!(block[156], b'0' | 0) {
        return None;
    }
    let push =
        |radix: u64| move |size: u64, digit: u8| size.checked_mul(radix)?.checked_add(digit.into());
    match &block[124..136] {
        // GNU tar writes sizes of 8 GiB and more in binary.
        [0x80, bytes @ ..] => bytes.iter().copied().try_fold(0, push(256)),
        text => {
            let digits = text.trim_ascii_start().iter().map(|byte| byte.wrapping_sub(b'0'));
            digits.take_while(|digit| *digit < 8).try_fold(0, push(8))
        }
    }
}
