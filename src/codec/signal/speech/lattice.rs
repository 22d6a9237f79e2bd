//! A least-squares lattice that refits its coefficients at every sample.
//!
//! It uses only the four IEEE operations, in a fixed order, so every CPU gets the same bits.

/// Keeps the energies above zero.
const ENERGY_FLOOR: f64 = 1.0 / 1024.0;
/// Keeps every number finite whatever the input. A swelling sound needs gains a little above one.
const MAX_GAIN: f64 = 2.0;

#[derive(Clone)]
pub struct Lattice<const ORDER: usize> {
    /// The share of the energies that outlives a sample.
    retention: f64,
    forward_gain: [f64; ORDER],
    backward_gain: [f64; ORDER],
    forward_energy: [f64; ORDER],
    backward_energy: [f64; ORDER],
    /// The backward error that entered each stage at the last sample.
    backward: [f64; ORDER],
    /// The prediction of the next sample by the stages up to each.
    expected: [f64; ORDER],
}

impl<const ORDER: usize> Lattice<ORDER> {
    /// It remembers about `memory` samples.
    pub fn new(memory: f64) -> Self {
        Self {
            retention: 1.0 - 1.0 / memory,
            forward_gain: [0.0; ORDER],
            backward_gain: [0.0; ORDER],
            forward_energy: [1.0; ORDER],
            backward_energy: [1.0; ORDER],
            backward: [0.0; ORDER],
            expected: [0.0; ORDER],
        }
    }

    #[inline]
    pub fn expected(&self) -> f64 {
        self.expected[ORDER - 1]
    }

    /// No stage waits for another in the first loop, so it runs in vectors.
    pub fn learn(&mut self, sample: f64, weight: f64) {
        let mut leaving = [0.0; ORDER];
        for (stage, backward_out) in leaving.iter_mut().enumerate() {
            let backward_in = self.backward[stage];
            let forward_out = sample - self.expected[stage];
            let forward_in = forward_out + self.forward_gain[stage] * backward_in;
            *backward_out = backward_in - self.backward_gain[stage] * forward_in;

            let (forward, backward) = (weight * forward_in, weight * backward_in);
            let forward_energy =
                self.retention * self.forward_energy[stage] + forward * forward_in + ENERGY_FLOOR;
            let backward_energy = self.retention * self.backward_energy[stage]
                + backward * backward_in
                + ENERGY_FLOOR;
            let forward_gain = self.forward_gain[stage] + backward * forward_out / backward_energy;
            let backward_gain =
                self.backward_gain[stage] + forward * *backward_out / forward_energy;
            self.forward_energy[stage] = forward_energy;
            self.backward_energy[stage] = backward_energy;
            self.forward_gain[stage] = forward_gain.clamp(-MAX_GAIN, MAX_GAIN);
            self.backward_gain[stage] = backward_gain.clamp(-MAX_GAIN, MAX_GAIN);
        }
        self.backward[0] = sample;
        self.backward[1..].copy_from_slice(&leaving[..ORDER - 1]);
        let mut sum = 0.0;
        for stage in 0..ORDER {
            sum += self.forward_gain[stage] * self.backward[stage];
            self.expected[stage] = sum;
        }
    }
}
