//! Turns the bytes so far into the contexts of the next: one set for text, another for binary data.

use super::nest::Nest;
use super::record::Record;
use super::text::Text;
use crate::codec::mixing::hash;

/// How many contexts keep bit histories, without and with the grammar model.
pub const PLAIN: usize = 8;
pub const NESTED: usize = PLAIN + 2;
/// How many of the first contexts tell, by being new or not, how familiar the place is.
pub const ORDERS: usize = 4;

pub struct Contexts<const N: usize> {
    /// The last eight bytes, the latest lowest, and the eight before those.
    pub recent: u64,
    older: u64,
    pub binary: bool,
    /// Rises with control bytes and decays with others.
    noise: u32,
    /// What followed each byte the last two times.
    followers: [u16; 256],
    guesses: Vec<u8>,
    text: Text,
    record: Record,
    nest: Option<Nest>,
}

impl<const N: usize> Contexts<N> {
    pub fn new() -> Self {
        Self {
            recent: 0,
            older: 0,
            binary: false,
            noise: 0,
            followers: [0; 256],
            guesses: vec![0; 1 << 16],
            text: Text::default(),
            record: Record::new(),
            nest: (N == NESTED).then(Nest::new),
        }
    }

    /// Follows `byte`, the last of `past`.
    #[inline(always)]
    pub fn push(&mut self, byte: u8, past: &[u8]) {
        let followers = &mut self.followers[usize::from(self.recent as u8)];
        *followers = *followers << 8 | u16::from(byte);
        self.guesses[usize::from(self.recent as u16)] = byte;
        self.older = self.older << 8 | self.recent >> 56;
        self.recent = self.recent << 8 | u64::from(byte);

        // Runs are left out, so that padding does not change the kind.
        if byte != (self.recent >> 8) as u8 {
            let control = matches!(byte, 0..=6 | 14..=26 | 28..=31 | 0xc0 | 0xc1 | 0xf8..);
            self.noise = self.noise - (self.noise >> 6) + 1024 * u32::from(control);
            self.binary = self.noise > if self.binary { 1000 } else { 5000 };
        }
        self.text.push(byte);
        self.record.push(past);
        if let Some(nest) = &mut self.nest {
            nest.push(byte, past.len(), self.text.indents[0]);
        }
    }

    /// The last `len` bytes, at most eight.
    #[inline(always)]
    pub fn order(&self, len: u32) -> u64 {
        self.recent & u64::MAX >> (64 - 8 * len)
    }

    #[inline(always)]
    pub fn last_sixteen(&self) -> u128 {
        u128::from(self.older) << 64 | u128::from(self.recent)
    }

    #[inline(always)]
    pub fn hashed(&self, past: &[u8]) -> [u64; N] {
        let mut contexts = [0; N];
        let (plain, nested) = contexts.split_at_mut(PLAIN);
        plain.copy_from_slice(&if self.binary {
            self.for_binary(past)
        } else {
            for_text(&self.text, self.recent)
        });
        if !self.binary && self.record.firm {
            plain[PLAIN - 1] = self.in_record(past);
        }
        if let Some(nest) = &self.nest {
            nested.copy_from_slice(&nest.contexts(
                past,
                line(&self.text, self.recent),
                self.text.word,
            ));
        }
        contexts
    }

    #[inline(always)]
    fn for_binary(&self, past: &[u8]) -> [u64; PLAIN] {
        let followers = self.followers[self.order(1) as usize];
        [
            self.order(2),
            self.order(3),
            self.order(4),
            self.recent & 0xffff_0000,
            self.recent & 0xff_ff00,
            self.recent & 0xff00,
            self.in_record(past),
            u64::from(followers) << 8 | self.order(1),
        ]
    }

    /// The column, and what the previous record has there.
    #[inline(always)]
    fn in_record(&self, past: &[u8]) -> u64 {
        let Record { len, column, .. } = self.record;
        let above = past.len().checked_sub(len).map_or(0, |at| past[at]);
        ((len << 12 | column) as u64) << 8 | u64::from(above)
    }

    /// A cheap guess at the next byte: what followed the last two before.
    #[inline(always)]
    pub fn guess(&self) -> u8 {
        self.guesses[usize::from(self.recent as u16)]
    }

    /// What kind of place the next byte is in, below 64.
    #[inline(always)]
    pub fn situation(&self) -> usize {
        if self.binary {
            return 32 + self.record.column % 4 * 8 + (self.recent >> 21 & 7) as usize;
        }
        let class = |byte: u64| match byte as u8 {
            b'a' => 0,
            b' ' | b'\n' | b'\t' => 1,
            b'A' | b'0' => 2,
            _ => 3,
        };
        class(self.text.shape) * 8
            + class(self.text.shape >> 8) * 2
            + usize::from(self.text.openers[0] == 0)
    }

    /// The place in the grammar and the kind of the last byte, below 256; 0 without `nest`.
    #[inline(always)]
    pub fn grammar(&self) -> usize {
        self.nest
            .as_ref()
            .map_or(0, |nest| nest.state() * 16 + (self.text.shape >> 3 & 15) as usize)
    }
}

#[inline(always)]
fn for_text(text: &Text, recent: u64) -> [u64; PLAIN] {
    let word = if text.word == 0 { text.gap } else { text.word };
    let layout = if text.openers[0] == 0 {
        let above = (text.indents[1] as u64) << 8 | u64::from(text.openers[1]);
        hash(hash(0, line(text, recent)), above)
    } else {
        text.shape & 0xff_ffff_ffff
    };
    let in_table = text.fields > 2;
    [
        recent & 0xffff,
        recent & 0xff_ffff,
        recent & 0xffff_ffff,
        recent & 0xffff_ffff_ffff,
        hash(word, recent & 0xff),
        hash(word, text.previous_word),
        layout,
        if in_table { hash(text.field, text.fields) } else { hash(word, text.first_word) },
    ]
}

/// Sums up the current line: its indentation so far, or else how it began.
#[inline(always)]
fn line(text: &Text, recent: u64) -> u64 {
    let start = match text.openers[0] {
        0 => (text.column as u64) << 16 | u64::from(text.last_mark) << 8,
        opener => opener.into(),
    };
    start << 8 | recent & 0xff
}
