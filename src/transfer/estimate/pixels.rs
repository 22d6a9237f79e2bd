//! The stored size of the pixels of PNGs. Their coders need whole rows and learn from earlier pictures, so a sample is not
//! a slice, but the start of all that a chunk codes together.

use super::coders::{proxy, proxy_frame};
use super::sample::{Weighted, sampled_mean, total_weight};
use crate::codec::Profile;
use crate::codec::rebuild::preview::{PixelCoder, Pixels};

const SAMPLES: usize = 12;
/// The real coders take about as long as their output is, so a sample is limited by its size under the proxy.
const MAX_PROXY_BYTES: f64 = 320_000.0;

pub struct PixelSample {
    /// Under the proxy, since pixels would take many times the memory.
    frame: Vec<u8>,
    len: usize,
    coder: PixelCoder,
    chunk_cost: usize,
}

impl PixelSample {
    /// The weight is the proxy's size for all the pixels, times `scale`.
    pub fn of(Pixels { bytes, coder }: Pixels, chunk_cost: usize, scale: f64) -> Weighted<Self> {
        let size = proxy(&bytes);
        let len = (bytes.len() as f64 * (MAX_PROXY_BYTES / size).min(1.0)) as usize;
        let mut frame = proxy_frame(&bytes[..len]).unwrap_or_default();
        frame.shrink_to_fit();
        Weighted { item: Self { frame, len, coder, chunk_cost }, weight: size * scale }
    }

    fn real_over_proxy(&self, profile: Profile) -> f64 {
        let Ok(bytes) = zstd::bulk::decompress(&self.frame, self.len) else { return 1.0 };
        let real = self.coder.coded_len(profile, self.chunk_cost, &bytes);
        real as f64 / self.frame.len().min(self.len).max(1) as f64
    }
}

pub fn size(profile: Profile, samples: &[Weighted<PixelSample>]) -> f64 {
    total_weight(samples) * sampled_mean(samples, SAMPLES, |sample| sample.real_over_proxy(profile))
}
