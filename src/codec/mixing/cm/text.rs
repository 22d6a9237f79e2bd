//! Follows the words, lines and fields of text.

use crate::codec::mixing::hash;

#[derive(Default)]
pub struct Text {
    /// The unfinished word without its case, or 0 between words.
    pub word: u64,
    pub previous_word: u64,
    /// The latest characters with letters and digits reduced to their class, and each run of
    /// letters or spaces to one.
    pub shape: u64,
    /// The bytes since the last word.
    pub gap: u64,
    /// The line's first byte that is not blank, or 0, and the same for the line above.
    pub openers: [u8; 2],
    /// The line's first word.
    pub first_word: u64,
    /// The column of the opener, on this line and the one above.
    pub indents: [usize; 2],
    pub column: usize,
    /// How many separators the line has had, and the bytes since the last.
    pub fields: u64,
    pub field: u64,
    /// The last byte that is not white space.
    pub last_mark: u8,
}

impl Text {
    #[inline(always)]
    pub fn push(&mut self, byte: u8) {
        let in_word = byte.is_ascii_alphabetic() || byte >= 0x80;
        if in_word {
            self.word = hash(self.word, byte.to_ascii_lowercase().into());
        } else {
            if self.word != 0 {
                self.previous_word = self.word;
                if self.first_word == 0 {
                    self.first_word = self.word;
                }
                (self.word, self.gap) = (0, 0);
            }
            self.gap = hash(self.gap, if byte == b'\n' { b' ' } else { byte }.into());
        }
        let class = match byte {
            b'A'..=b'Z' => b'A',
            b'0'..=b'9' => b'0',
            _ if in_word => b'a',
            _ => byte,
        };
        if class != self.shape as u8 || !matches!(class, b'a' | b'A' | b' ') {
            self.shape = self.shape << 8 | u64::from(class);
        }
        if !byte.is_ascii_whitespace() {
            self.last_mark = byte;
            if self.openers[0] == 0 {
                (self.openers[0], self.indents[0]) = (byte, self.column);
            }
        }
        self.column += 1;
        self.field = hash(self.field, byte.into());
        if matches!(byte, b',' | b'\t' | b';' | b'|') {
            (self.fields, self.field) = (self.fields + 1, 0);
        } else if byte == b'\n' {
            if self.openers[0] != 0 {
                (self.openers, self.indents) = ([0, self.openers[0]], [0, self.indents[0]]);
            }
            (self.column, self.fields, self.field, self.first_word) = (0, 0, 0, 0);
        }
    }
}
