//! The grammar model: a stack of open tags and brackets, forgiving of whatever is not well formed.

use crate::codec::mixing::hash;

/// The stack is a ring, so deeper nesting forgets the outermost levels.
const DEPTH: usize = 64;

#[derive(Clone, Copy, Default)]
struct Level {
    /// The byte that closes it: a bracket, or `/` for an element.
    closer: u8,
    /// An element's name, or the key in front of a bracket.
    name: u64,
    /// Where an element's name is spelled.
    name_at: usize,
    /// The indentation of the line that opened it.
    indent: usize,
    /// The latest key, attribute or child element.
    label: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Tag {
    #[default]
    Outside,
    /// Just after `<`.
    Begun,
    Name,
    Attributes,
    Closing,
}

pub struct Nest {
    levels: [Level; DEPTH],
    top: usize,
    tag: Tag,
    quoted: bool,
    escaped: bool,
    /// The bytes since the last delimiter, white space aside.
    token: u64,
    delimiter: u8,
    /// In a closing tag, where the next byte of the open element's name is.
    spelling: usize,
}

impl Nest {
    pub fn new() -> Self {
        Self {
            levels: [Level::default(); DEPTH],
            top: 0,
            tag: Tag::Outside,
            quoted: false,
            escaped: false,
            token: 0,
            delimiter: 0,
            spelling: 0,
        }
    }

    /// `position` counts the bytes so far, `byte` included; `indent` is that of its line.
    pub fn push(&mut self, byte: u8, position: usize, indent: usize) {
        let escaped = std::mem::replace(&mut self.escaped, false);
        if self.quoted {
            self.escaped = byte == b'\\' && !escaped;
            self.quoted = byte != b'\n' && (byte != b'"' || escaped);
            self.token = hash(self.token, byte.into());
        } else if !self.push_markup(byte, position, indent) {
            self.push_plain(byte, indent);
        }
    }

    /// Whether the byte was part of a tag's own syntax.
    fn push_markup(&mut self, byte: u8, position: usize, indent: usize) -> bool {
        let in_name =
            byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b':' | b'.' | 0x80..);
        match (self.tag, byte) {
            (_, b'<') => self.enter(Tag::Begun, byte),
            (Tag::Begun, b'/') => {
                self.close_brackets();
                self.spelling = self.levels[self.top].name_at;
                self.enter(Tag::Closing, byte);
            }
            (Tag::Begun, _) if byte.is_ascii_alphabetic() => {
                self.spelling = position - 1;
                self.tag = Tag::Name;
                self.token = hash(0, byte.into());
            }
            (Tag::Name | Tag::Closing, _) if in_name => {
                self.spelling += usize::from(self.tag == Tag::Closing);
                self.token = hash(self.token, byte.into());
            }
            (Tag::Name, b' ' | b'\t' | b'\r' | b'\n' | b'/' | b'>') => {
                self.levels[self.top].label = self.token;
                self.open(b'/', indent);
                self.enter(Tag::Attributes, b' ');
                return self.push_markup(byte, position, indent);
            }
            (Tag::Attributes, b'/') => {
                self.close(1);
                self.enter(Tag::Outside, byte);
            }
            (Tag::Attributes, b'>') => self.enter(Tag::Outside, byte),
            (Tag::Closing, _) => {
                // Looking a few levels down closes elements that have no end tag, as in HTML.
                let found = (0..8).find(|down| self.level(*down).name == self.token);
                self.close(found.map_or(0, |down| down + 1));
                self.enter(Tag::Outside, b'/');
            }
            (Tag::Attributes, _) => return false,
            _ => {
                self.tag = Tag::Outside;
                return false;
            }
        }
        true
    }

    fn push_plain(&mut self, byte: u8, indent: usize) {
        let level = &mut self.levels[self.top];
        match byte {
            b'"' => {
                // Quotation marks in an element's text need not pair up.
                self.quoted = level.closer != b'/' || self.tag == Tag::Attributes;
                self.token = 1;
                return;
            }
            b':' | b'=' => level.label = self.token,
            b'(' => {
                level.label = self.token;
                self.open(b')', indent);
            }
            b'[' => self.open(b']', indent),
            b'{' => self.open(b'}', indent),
            b')' | b']' | b'}' if level.closer == byte => self.close(1),
            b',' | b';' => {}
            _ if byte.is_ascii_whitespace() => return,
            _ => {
                self.token = hash(self.token, byte.into());
                return;
            }
        }
        self.enter(self.tag, byte);
    }

    fn enter(&mut self, tag: Tag, delimiter: u8) {
        (self.tag, self.delimiter, self.token) = (tag, delimiter, 0);
    }

    fn level(&self, down: usize) -> &Level {
        &self.levels[(self.top + DEPTH - down) % DEPTH]
    }

    fn open(&mut self, closer: u8, indent: usize) {
        let outer = self.level(0);
        let name = if outer.label == 0 { outer.name } else { outer.label };
        self.top = (self.top + 1) % DEPTH;
        self.levels[self.top] = Level { closer, name, name_at: self.spelling, indent, label: 0 };
    }

    fn close(&mut self, count: usize) {
        for _ in 0..count {
            self.levels[self.top] = Level::default();
            self.top = (self.top + DEPTH - 1) % DEPTH;
        }
    }

    /// Drops brackets that an element's text left open.
    fn close_brackets(&mut self) {
        self.close((0..8).find(|down| self.level(*down).closer == b'/').unwrap_or(0));
    }

    /// Where in the grammar the next byte stands, in `0..16`.
    pub fn state(&self) -> usize {
        let place = match (self.tag, self.level(0).closer) {
            (Tag::Outside, b'/') => 0,
            (Tag::Outside, b'}') => 5 + usize::from(self.delimiter == b':'),
            (Tag::Outside, _) => 7,
            (tag, _) => tag as usize,
        };
        place * 2 + usize::from(self.quoted)
    }

    /// Two contexts: what this field usually holds, and how the open level will be laid out and
    /// closed. Inside a word, the second is that word in this field. `line` sums up the current line.
    pub fn contexts(&self, past: &[u8], line: u64, word: u64) -> [u64; 2] {
        let level = self.level(0);
        let place = (self.state() as u64) << 8 | u64::from(self.delimiter);
        let last = past.last().copied().unwrap_or(0);
        let field =
            hash(hash(hash(level.name, level.label), self.token), place << 8 | u64::from(last));
        let layout = if self.tag == Tag::Closing {
            hash(1, past.get(self.spelling).copied().unwrap_or(0).into())
        } else if word != 0 {
            hash(hash(word, level.name), place)
        } else {
            hash(hash(line, place << 8 | u64::from(level.closer)), level.indent as u64)
        };
        [field, layout]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(text: &str) -> Nest {
        let mut nest = Nest::new();
        text.bytes().zip(1..).for_each(|(byte, position)| nest.push(byte, position, 0));
        nest
    }

    #[test]
    fn closing_tag_expects_the_innermost_open_element() {
        let text = r#"<?xml?><a><b x="/>"><c/><d>:(</d><p><br></p></"#;
        assert_eq!(&text[after(text).spelling..][..2], "b ");
    }

    #[test]
    fn brackets_in_strings_are_not_counted() {
        let nest = after(r#"{"a": [{"b": "}\"]"}, "#);
        assert_eq!((nest.top, nest.level(0).closer), (2, b']'));
    }
}
