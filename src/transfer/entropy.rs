//! The empirical entropy of a stream of bytes, given none, one and two bytes of context.

type Counts = [u64; 256];

/// The stream is taken to follow two zero bytes.
pub struct Entropy {
    /// By the two bytes before, the nearer one lowest.
    contexts: Vec<Option<Box<Counts>>>,
    recent: u16,
}

impl Default for Entropy {
    fn default() -> Self {
        Self { contexts: vec![None; 1 << 16], recent: 0 }
    }
}

impl Entropy {
    pub fn add(&mut self, data: &[u8]) {
        for &byte in data {
            let counts = &mut self.contexts[usize::from(self.recent)];
            counts.get_or_insert_with(|| Box::new([0; 256]))[usize::from(byte)] += 1;
            self.recent = self.recent << 8 | u16::from(byte);
        }
    }

    /// Bits per byte at orders 0, 1 and 2.
    pub fn orders(&self) -> [f64; 3] {
        let (mut order0, mut order1, mut order2) = ([0; 256], vec![[0; 256]; 256], 0.0);
        for (context, counts) in self.contexts.iter().enumerate() {
            let Some(counts) = counts else { continue };
            order2 += bits(counts);
            for (byte, count) in counts.iter().enumerate() {
                order0[byte] += count;
                order1[context % 256][byte] += count;
            }
        }
        let len = order0.iter().sum::<u64>().max(1) as f64;
        // Adding zero turns the -0.0 of an empty sum into 0.0.
        [bits(&order0), order1.iter().map(bits).sum(), order2].map(|bits| bits / len + 0.0)
    }
}

fn bits(counts: &Counts) -> f64 {
    let total = counts.iter().sum::<u64>() as f64;
    let seen = counts.iter().filter(|count| **count > 0).map(|count| *count as f64);
    seen.map(|count| count * (total / count).log2()).sum()
}
