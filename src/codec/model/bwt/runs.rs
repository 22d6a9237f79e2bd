//! Codes a sorted column as runs of one byte: the byte's move-to-front rank, then the run's length.

use super::mixer::Mixer;
use crate::codec::model::binary::{Chance, Gamma, code_gamma};
use crate::codec::model::coder::Coder;
use crate::codec::range::{Decoder, Encoder};
use crate::codec::{Error, Result};

/// The first ranks are tried one at a time, each in the context of the byte that it stands for.
const NEAR: usize = 2;
/// Ranks and lengths fall into this many classes when they serve as contexts.
const CLASSES: usize = 4;
const MOODS: usize = 16;

pub fn encode(encoder: &mut Encoder, column: &[u8]) {
    let mut model = Runs::new();
    let zeros = column.iter().take_while(|byte| **byte == 0).count();
    model.code_length(encoder, zeros as u32 + 1);
    for run in column[zeros..].chunk_by(|a, b| a == b) {
        let rank = model.order.iter().position(|byte| *byte == run[0]).unwrap_or_default();
        model.code_rank(encoder, rank);
        model.code_length(encoder, run.len() as u32);
    }
}

pub fn decode(decoder: &mut Decoder, len: usize) -> Result<Vec<u8>> {
    let mut model = Runs::new();
    let mut column = Vec::with_capacity(len);
    let (mut byte, mut run) = (0, model.code_length(decoder, 0) as usize - 1);
    loop {
        if run > len - column.len() {
            return Err(Error::Corrupt("a run passes the end of the block"));
        }
        column.extend(std::iter::repeat_n(byte, run));
        if column.len() == len {
            return Ok(column);
        }
        byte = model.code_rank(decoder, 0).ok_or(Error::Corrupt("a rank is above 255"))?;
        run = model.code_length(decoder, 0) as usize;
    }
}

/// 1, 2, 3 to 4, and the rest.
fn class(number: usize) -> usize {
    usize::from(number > 1) + usize::from(number > 2) + usize::from(number > 4)
}

struct Runs {
    /// All bytes, the latest first.
    order: [u8; 256],
    /// A running mean of the ranks' bit lengths, times 256.
    level: usize,
    rank_class: usize,
    length_class: usize,
    /// The classes of each byte's last two runs.
    lengths_of: [u8; 256],
    /// The classes of the last two ranks at which each byte was found.
    ranks_of: [u8; 256],
    near_by_history: Vec<[Chance; NEAR]>,
    near_by_habit: Vec<[Chance; NEAR]>,
    near_by_pair: Vec<Chance>,
    far_by_mood: Vec<Gamma>,
    far: Gamma,
    length_by_history: Vec<Gamma>,
    length_by_byte: Vec<Gamma>,
    near_mixer: Mixer<3>,
}

impl Runs {
    fn new() -> Self {
        Self {
            order: std::array::from_fn(|byte| byte as u8),
            level: 0,
            rank_class: 0,
            length_class: 0,
            lengths_of: [0; 256],
            ranks_of: [0; 256],
            near_by_history: vec![[Chance::EVEN; NEAR]; MOODS * CLASSES * CLASSES],
            near_by_habit: vec![[Chance::EVEN; NEAR]; CLASSES.pow(4)],
            near_by_pair: vec![Chance::EVEN; 1 << 16],
            far_by_mood: vec![Gamma::EVEN; MOODS],
            far: Gamma::EVEN,
            length_by_history: vec![Gamma::EVEN; CLASSES.pow(3)],
            length_by_byte: vec![Gamma::EVEN; 256],
            near_mixer: Mixer::new(NEAR),
        }
    }

    /// Codes a rank in `1..256` and moves its byte, which it returns, to the front.
    #[inline]
    fn code_rank(&mut self, coder: &mut impl Coder, rank: usize) -> Option<u8> {
        let mood = (self.level >> 7).min(MOODS - 1);
        let history = (mood * CLASSES + self.rank_class) * CLASSES + self.length_class;
        let front = usize::from(self.order[0]);
        let near = (0..NEAR).find(|&index| {
            let byte = usize::from(self.order[index + 1]);
            let habit = usize::from(self.ranks_of[byte] << 4 | self.lengths_of[byte]);
            let chances = [
                &mut self.near_by_history[history][index],
                &mut self.near_by_habit[habit][index],
                &mut self.near_by_pair[front << 8 | byte],
            ];
            self.near_mixer.code(coder, index, chances, rank == index + 1)
        });
        let rank = match near {
            Some(index) => index + 1,
            None => {
                let far = rank.saturating_sub(NEAR) as u32;
                NEAR + code_gamma(coder, [&mut self.far_by_mood[mood], &mut self.far], far) as usize
            }
        };
        let byte = *self.order.get(rank)?;
        self.order.copy_within(..rank, 1);
        self.order[0] = byte;
        self.level = (7 * self.level + 256 * (rank.ilog2() as usize + 1)) / 8;
        self.rank_class = class(rank);
        let ranks = &mut self.ranks_of[usize::from(byte)];
        *ranks = (usize::from(*ranks) % CLASSES * CLASSES + self.rank_class) as u8;
        Some(byte)
    }

    /// Codes the length of a run of the front byte.
    #[inline]
    fn code_length(&mut self, coder: &mut impl Coder, length: u32) -> u32 {
        let byte = usize::from(self.order[0]);
        let past = usize::from(self.lengths_of[byte]);
        let history = past * CLASSES + self.rank_class;
        let contexts = [&mut self.length_by_history[history], &mut self.length_by_byte[byte]];
        let length = code_gamma(coder, contexts, length);
        self.length_class = class(length as usize);
        self.lengths_of[byte] = (past % CLASSES * CLASSES + self.length_class) as u8;
        length
    }
}
