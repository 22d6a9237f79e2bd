//! Seeded sounds, pictures, arrays and machine code for tests.

use fastrand::Rng;

use super::layout::{Layout, Number};

/// `values`, each between -1 and 1, in the layout's type after `layout.skip` zeros.
pub fn quantised(layout: &Layout, values: impl Iterator<Item = f64>) -> Vec<u8> {
    let mut out = vec![0; layout.skip];
    let half = 2f64.powi(8 * layout.width as i32 - 1);
    for value in values {
        let bits = match (layout.number, layout.width) {
            (Number::Float, 4) => (value as f32).to_bits().into(),
            (Number::Float, _) => value.to_bits(),
            (Number::Signed, _) => (value * half) as i64 as u64,
            (Number::Unsigned, _) => ((value + 1.0) * half) as u64,
        };
        layout.store(bits, &mut out);
    }
    out
}

/// Different tones in each channel, over noise of about one step of a sample's top 14 bits.
pub fn sound(layout: &Layout, frames: usize, seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let pitches: Vec<_> = (0..layout.channels).map(|_| 0.01 + rng.f64() * 0.03).collect();
    let values = (0..frames * layout.channels).map(|index| {
        let phase = (index / layout.channels) as f64 * pitches[index % layout.channels];
        0.4 * phase.sin() + 0.1 * (phase * 2.713).sin() + rng.f64() / 8192.0
    });
    quantised(layout, values)
}

/// Mono syllables, each a buzz through a resonance of its own, with digital silence after every third.
pub fn syllables(count: usize, seed: u64) -> Vec<i16> {
    let mut rng = Rng::with_seed(seed);
    let mut out = Vec::new();
    for index in 0..count {
        let (len, pitch) = (rng.usize(600..1500), rng.usize(50..90));
        let feedback = 1.94 * (0.2 + rng.f64() * 2.0).cos();
        let (mut last, mut before) = (0.0, 0.0);
        for at in 0..len {
            let swell = (at.min(len - at) as f64 / len as f64).powi(2);
            let drive = rng.f64() - 0.5 + if at % pitch == 0 { 3.0 } else { 0.0 };
            (last, before) = (feedback * last - 0.94 * before + drive * swell * 2000.0, last);
            out.push(last as i16);
        }
        if index % 3 == 2 {
            out.resize(out.len() + rng.usize(2000..9000), 0);
        }
    }
    out
}

/// Columns of unrelated brightness that drift slowly, so that only the row above predicts well.
pub fn picture(layout: &Layout, rows: usize, seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut columns: Vec<_> = (0..layout.row).map(|_| rng.f64() * 0.2).collect();
    let values = (0..rows * layout.row).map(|index| {
        let (x, y) = (index % layout.row, index / layout.row);
        columns[x] += (rng.f64() - 0.5) / 200.0;
        let shade = ((x / layout.channels) as f64 / 23.0 + y as f64 / 31.0).sin() * 0.3;
        shade + columns[x] + (x % layout.channels % 3) as f64 * 0.3 - 0.45
    });
    quantised(layout, values)
}

/// Register moves, and calls to a few functions.
pub fn x86_code(len: usize, seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut out = Vec::new();
    while out.len() < len {
        (0..rng.usize(1..4)).for_each(|_| out.extend([0x48, 0x89, rng.u8(0xc0..0xc8)]));
        out.push(0xe8);
        out.extend((rng.i32(0..32) * 4099 - out.len() as i32 - 4).to_le_bytes());
    }
    out
}

/// Register moves, and calls to a few functions.
pub fn arm64_code(len: usize, seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let word = |index: u32| match rng.u8(0..3) {
        0 => 0x9400_0000 | (rng.u32(0..32) * 1031).wrapping_sub(index) & 0x03ff_ffff,
        _ => 0xaa13_03e0 | rng.u32(0..4),
    };
    (0..len as u32 / 4).map(word).flat_map(u32::to_le_bytes).collect()
}

/// Words from a small vocabulary.
pub fn prose(len: usize, seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let word = |_| (0..rng.usize(2..9)).map(|_| rng.lowercase()).chain([' ']).collect();
    let words: Vec<String> = (0..400).map(word).collect();
    std::iter::repeat_with(|| words[rng.usize(..words.len())].bytes()).flatten().take(len).collect()
}

pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut out = vec![0; len];
    Rng::with_seed(seed).fill(&mut out);
    out
}
