//! The range coder.

use proptest::collection::vec;
use proptest::prelude::*;

use super::properties::config;
use crate::codec::range::{Decoder, Encoder, MAX_TOTAL};

#[derive(Debug, Clone, Copy)]
enum Event {
    Symbol { start: u32, size: u32, total: u32 },
    Bit { bit: bool, p1: u32 },
}

/// Favours the ends of the interval, where carries and rounding go wrong.
fn within(low: u32, high: u32) -> impl Strategy<Value = u32> {
    prop_oneof![Just(low), Just(high), low..=high]
}

fn event() -> impl Strategy<Value = Event> {
    let bit = (any::<bool>(), within(1, 65_535)).prop_map(|(bit, p1)| Event::Bit { bit, p1 });
    let symbol = within(1, MAX_TOTAL)
        .prop_flat_map(|total| (Just(total), within(0, total - 1)))
        .prop_flat_map(|(total, start)| {
            within(1, total - start).prop_map(move |size| Event::Symbol { start, size, total })
        });
    prop_oneof![bit, symbol]
}

impl Event {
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

proptest! {
    #![proptest_config(config(3000))]

    #[test]
    fn symbols_and_bits_come_back_and_no_carry_reaches_the_header(events in vec(event(), 0..200)) {
        let bytes = encode(&[0xff], &events);
        prop_assert_eq!(bytes[0], 0xff);
        let mut decoder = Decoder::new(&bytes[1..]);
        for event in events {
            match event {
                Event::Symbol { start, size, total } => {
                    prop_assert!((start..start + size).contains(&decoder.target(total)));
                    decoder.consume(start, size);
                }
                Event::Bit { bit, p1 } => prop_assert_eq!(decoder.bit(p1), bit),
            }
        }
    }

    #[test]
    fn any_bytes_give_targets_below_the_total(
        bytes in vec(prop_oneof![Just(255), any::<u8>()], 0..40),
        steps in vec((1..=MAX_TOTAL, 1..65_536u32), 0..50),
    ) {
        let mut decoder = Decoder::new(&bytes);
        for (total, p1) in steps {
            let target = decoder.target(total);
            prop_assert!(target < total);
            decoder.consume(target, 1);
            decoder.bit(p1);
        }
    }
}

proptest! {
    #![proptest_config(config(1))]

    #[test]
    fn output_is_within_a_thousandth_of_the_information(events in vec(event(), 50_000).no_shrink()) {
        let ideal: f64 = events.iter().map(|event| event.information()).sum();
        prop_assert!(8.0 * encode(&[], &events).len() as f64 <= 1.001 * ideal);
    }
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
