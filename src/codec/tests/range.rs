//! The range coder.

use fastrand::Rng;

use crate::codec::range::{Decoder, Encoder, MAX_TOTAL};

#[derive(Clone, Copy)]
enum Event {
    Symbol { start: u32, size: u32, total: u32 },
    Bit { bit: bool, p1: u32 },
}

impl Event {
    /// Favours the ends of each interval, where carries and rounding go wrong.
    fn random(rng: &mut Rng) -> Self {
        let mut within = |low: u32, high: u32| [low, high, rng.u32(low..=high)][rng.usize(..3)];
        if within(0, 1) == 0 {
            return Self::Bit { bit: within(0, 1) == 1, p1: within(1, 65_535) };
        }
        let total = within(1, MAX_TOTAL);
        let start = within(0, total - 1);
        Self::Symbol { start, size: within(1, total - start), total }
    }

    fn information(self) -> f64 {
        let (part, whole) = match self {
            Self::Symbol { size, total, .. } => (size, total),
            Self::Bit { bit, p1 } => (if bit { p1 } else { 65_536 - p1 }, 65_536),
        };
        (f64::from(whole) / f64::from(part)).log2()
    }
}

fn encode(header: &[u8], events: &[Event]) -> Vec<u8> {
    let mut encoder = Encoder::new(header.to_vec());
    for event in events {
        match *event {
            Event::Symbol { start, size, total } => encoder.symbol(start, size, total),
            Event::Bit { bit, p1 } => encoder.bit(bit, p1),
        }
    }
    encoder.finish()
}

#[test]
fn symbols_and_bits_come_back_and_no_carry_reaches_the_header() {
    let mut rng = Rng::with_seed(1);
    for round in 0..3000 {
        let events: Vec<_> = (0..round % 200).map(|_| Event::random(&mut rng)).collect();
        let bytes = encode(&[0xff], &events);
        assert_eq!(bytes[0], 0xff);
        let mut decoder = Decoder::new(&bytes[1..]);
        for event in events {
            match event {
                Event::Symbol { start, size, total } => {
                    assert!((start..start + size).contains(&decoder.target(total)));
                    decoder.consume(start, size);
                }
                Event::Bit { bit, p1 } => assert_eq!(decoder.bit(p1), bit),
            }
        }
    }
}

#[test]
fn output_is_within_a_thousandth_of_the_information() {
    let mut rng = Rng::with_seed(2);
    let events: Vec<_> = (0..50_000).map(|_| Event::random(&mut rng)).collect();
    let ideal: f64 = events.iter().map(|event| event.information()).sum();
    assert!(8.0 * encode(&[], &events).len() as f64 <= 1.001 * ideal);
}

#[test]
fn output_is_a_fraction_inside_the_message_interval() {
    // With a, b and c at 0.2, 0.5 and 0.3, "bac" narrows to [0.27, 0.3).
    let bac =
        [(2, 5), (0, 2), (7, 3)].map(|(start, size)| Event::Symbol { start, size, total: 10 });
    let bytes = encode(&[], &bac);
    assert_eq!(bytes.len(), 1);
    assert!((0.27..0.3).contains(&(f64::from(bytes[0]) / 256.0)));
}

#[test]
fn any_bytes_give_targets_below_the_total() {
    let mut rng = Rng::with_seed(3);
    for round in 0..500 {
        let bytes: Vec<u8> = (0..round % 40).map(|_| [255, rng.u8(..)][rng.usize(..2)]).collect();
        let mut decoder = Decoder::new(&bytes);
        for _ in 0..50 {
            let total = rng.u32(1..=MAX_TOTAL);
            let target = decoder.target(total);
            assert!(target < total);
            decoder.consume(target, 1);
            decoder.bit(rng.u32(1..65_536));
        }
    }
}
