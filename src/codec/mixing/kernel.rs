//! The mixer's vector arithmetic, portable and in AVX2. The two agree on every input.

/// Sixteen inputs or weights: one AVX2 register.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, align(32))]
pub struct Lanes(pub [i16; 16]);

pub trait Kernel: Copy {
    /// The sum of products, wrapping.
    fn dot(self, weights: Lanes, inputs: Lanes) -> i32;

    /// Each `input * factor / 32768`, rounded.
    fn scale(self, inputs: Lanes, factor: i16) -> Lanes;

    /// Adds lane by lane, saturating.
    fn add(self, a: Lanes, b: Lanes) -> Lanes;
}

/// Work that can be compiled for any kernel. Whatever `run` calls should be inlined into it,
/// since only that code is compiled with the kernel's instructions.
pub trait Task {
    type Output;

    fn run(self, kernel: impl Kernel) -> Self::Output;
}

/// Runs `task` with the best kernel that this CPU has.
pub fn run_fastest<T: Task>(task: T) -> T::Output {
    #[cfg(target_arch = "x86_64")]
    if let Some(kernel) = avx2::Avx2::detect() {
        return kernel.run(task);
    }
    task.run(Portable)
}

#[derive(Clone, Copy)]
pub struct Portable;

impl Kernel for Portable {
    #[inline]
    fn dot(self, weights: Lanes, inputs: Lanes) -> i32 {
        let products = weights.0.iter().zip(inputs.0).map(|(a, b)| i32::from(*a) * i32::from(b));
        products.fold(0, i32::wrapping_add)
    }

    #[inline]
    fn scale(self, inputs: Lanes, factor: i16) -> Lanes {
        Lanes(inputs.0.map(|input| ((i32::from(input) * i32::from(factor) + 0x4000) >> 15) as i16))
    }

    #[inline]
    fn add(self, a: Lanes, b: Lanes) -> Lanes {
        Lanes(std::array::from_fn(|lane| a.0[lane].saturating_add(b.0[lane])))
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{Kernel, Lanes, Task};

    /// Proof that the CPU has AVX2 and BMI2: only `detect` makes one.
    #[derive(Clone, Copy)]
    pub struct Avx2(());

    impl Avx2 {
        pub fn detect() -> Option<Self> {
            (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2"))
                .then_some(Self(()))
        }

        pub fn run<T: Task>(self, task: T) -> T::Output {
            #[target_feature(enable = "avx2,bmi2")]
            fn run<T: Task>(kernel: Avx2, task: T) -> T::Output {
                task.run(kernel)
            }
            // SAFETY: `self` proves that the CPU has both features.
            unsafe { run(self, task) }
        }
    }

    impl Kernel for Avx2 {
        #[inline(always)]
        fn dot(self, weights: Lanes, inputs: Lanes) -> i32 {
            // SAFETY: `self` proves that the CPU has AVX2.
            unsafe {
                let eight = _mm256_madd_epi16(load(weights), load(inputs));
                let high = _mm256_extracti128_si256::<1>(eight);
                let four = _mm_add_epi32(_mm256_castsi256_si128(eight), high);
                let two = _mm_add_epi32(four, _mm_shuffle_epi32::<0b1110>(four));
                _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<1>(two)))
            }
        }

        #[inline(always)]
        fn scale(self, inputs: Lanes, factor: i16) -> Lanes {
            // SAFETY: `self` proves that the CPU has AVX2.
            store(unsafe { _mm256_mulhrs_epi16(load(inputs), _mm256_set1_epi16(factor)) })
        }

        #[inline(always)]
        fn add(self, a: Lanes, b: Lanes) -> Lanes {
            // SAFETY: `self` proves that the CPU has AVX2.
            store(unsafe { _mm256_adds_epi16(load(a), load(b)) })
        }
    }

    #[inline(always)]
    fn load(lanes: Lanes) -> __m256i {
        // SAFETY: both types are 32 bytes of plain integers.
        unsafe { transmute(lanes) }
    }

    #[inline(always)]
    fn store(register: __m256i) -> Lanes {
        // SAFETY: both types are 32 bytes of plain integers.
        unsafe { transmute(register) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, Copy)]
    struct Step(Lanes, Lanes, i16);

    impl Task for Step {
        type Output = (i32, Lanes);

        fn run(self, kernel: impl Kernel) -> Self::Output {
            (kernel.dot(self.0, self.1), kernel.add(self.0, kernel.scale(self.1, self.2)))
        }
    }

    #[test]
    fn kernels_agree_even_where_sums_wrap_and_weights_saturate() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut value = || [i16::MIN, i16::MAX, rng.i16(..), rng.i16(-9..9)][rng.usize(..4)];
        for _ in 0..5000 {
            let mut vector = || Lanes([(); 16].map(|()| value()));
            let step = Step(vector(), vector(), value());
            assert_eq!(run_fastest(step), step.run(Portable));
        }
    }
}
