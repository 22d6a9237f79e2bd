//! Names as text: safe on a terminal and in logs, with no byte lost.
//!
//! The standard library's escapes either hide all text beyond ASCII or cannot take invalid UTF-8.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Doubles backslashes, and writes each byte of a control character or of invalid UTF-8 as `\xNN`.
pub fn escape(name: &[u8]) -> String {
    let mut out = String::with_capacity(name.len());
    let hex = |out: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| _ = write!(out, "\\x{byte:02x}"))
    };
    for piece in name.utf8_chunks() {
        for letter in piece.valid().chars() {
            // The two ranges reorder the text around them on screen.
            if letter.is_control()
                || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
            {
                hex(&mut out, letter.encode_utf8(&mut [0; 4]).as_bytes());
            } else if letter == '\\' {
                out.push_str("\\\\");
            } else {
                out.push(letter);
            }
        }
        hex(&mut out, piece.invalid());
    }
    out
}

/// Whether a path is `top` or leads through it. Both have a slash before each name, so the root is empty.
pub fn lies_in(path: &[u8], top: &[u8]) -> bool {
    path.strip_prefix(top).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
}

pub fn show(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::escape;
    use crate::codec::tests::properties::config;

    fn unescape(mut text: &str) -> Vec<u8> {
        let mut name = Vec::new();
        while let Some((plain, escaped)) = text.split_once('\\') {
            name.extend(plain.bytes());
            if let Some(hex) = escaped.strip_prefix('x') {
                name.push(u8::from_str_radix(&hex[..2], 16).unwrap());
                text = &hex[2..];
            } else {
                name.push(b'\\');
                text = escaped.strip_prefix('\\').unwrap();
            }
        }
        name.extend(text.bytes());
        name
    }

    fn name() -> impl Strategy<Value = Vec<u8>> {
        let piece = prop_oneof![
            any::<u8>().prop_map(|byte| vec![byte]),
            any::<char>().prop_map(|letter| letter.to_string().into_bytes()),
            Just(br"\x41".to_vec()),
        ];
        vec(piece, 0..12).prop_map(|pieces| pieces.concat())
    }

    proptest! {
        #![proptest_config(config(2000))]

        #[test]
        fn no_byte_is_lost_and_no_control_character_is_left(name in name()) {
            let text = escape(&name);
            prop_assert!(!text.contains(char::is_control));
            prop_assert_eq!(unescape(&text), name);
        }
    }

    #[test]
    fn escapes_what_a_terminal_would_obey_or_lose() {
        assert_eq!(escape("café 日本".as_bytes()), "café 日本");
        assert_eq!(escape(b"a\n\x1b[2J\xff\\x41"), r"a\x0a\x1b[2J\xff\\x41");
    }
}
