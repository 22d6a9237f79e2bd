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

pub fn show(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::escape;

    #[test]
    fn escapes_what_a_terminal_would_obey_or_lose() {
        assert_eq!(escape("café 日本".as_bytes()), "café 日本");
        assert_eq!(escape(b"a\n\x1b[2J\xff\\x41"), r"a\x0a\x1b[2J\xff\\x41");
    }
}
