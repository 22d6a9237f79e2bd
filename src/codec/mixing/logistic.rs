//! Probabilities (65536ths) to log-odds (256ths of a nat) and back, by tables built from integers.

/// The largest log-odds; beyond it a probability no longer changes.
pub const LIMIT: i32 = 2815;
const SPAN: usize = 2 * LIMIT as usize + 1;

static SQUASH: [u16; SPAN] = squash_table();
static STRETCH: [i16; 4096] = stretch_table();

/// The probability, in `1..65536`, that has these log-odds.
#[inline(always)]
pub fn squash(odds: i32) -> i32 {
    SQUASH[(odds.clamp(-LIMIT, LIMIT) + LIMIT) as usize].into()
}

/// The log-odds of a probability, of which the top 12 bits count.
#[inline(always)]
pub fn stretch(p: u16) -> i16 {
    STRETCH[usize::from(p >> 4)]
}

const fn squash_table() -> [u16; SPAN] {
    const ONE: u128 = 1 << 48;
    // exp(-1/256), by its series.
    const STEP: u128 = ONE - (ONE >> 8) + (ONE >> 17) - (ONE >> 24) / 6;
    let mut table = [0; SPAN];
    let (mut odds, mut power) = (0, ONE);
    while odds <= LIMIT as usize {
        let p = ((ONE << 17) / (ONE + power)).div_ceil(2) as u32;
        table[LIMIT as usize + odds] = p as u16;
        table[LIMIT as usize - odds] = (65536 - p) as u16;
        power = power * STEP / ONE;
        odds += 1;
    }
    table
}

const fn stretch_table() -> [i16; 4096] {
    let squash = squash_table();
    let mut table = [0; 4096];
    let (mut cell, mut odds) = (2048, 0);
    while cell < 4096 {
        while (squash[LIMIT as usize + odds] as usize) < cell * 16 + 8 {
            odds += 1;
        }
        table[cell] = odds as i16;
        table[4095 - cell] = -(odds as i16);
        cell += 1;
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn squash_follows_the_logistic_curve_and_is_never_certain() {
        for odds in -4000..4000 {
            let exact = 65536.0 / (1.0 + (-f64::from(odds) / 256.0).exp());
            assert!((f64::from(squash(odds)) - exact).abs() <= 1.0, "at {odds}");
            assert!((1..65536).contains(&squash(odds)));
        }
    }

    #[test]
    fn stretch_undoes_squash() {
        for odds in -1000..1000 {
            assert!((i32::from(stretch(squash(odds) as u16)) - odds).abs() <= 3, "at {odds}");
        }
    }
}
