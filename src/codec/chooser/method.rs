//! The pipelines that the chooser knows, and the fixed table of what they cost to decode.

use crate::codec::library::{lz4, store, xz, zstd};
use crate::codec::lz::repeats;
use crate::codec::signal::layout::Layout;
use crate::codec::signal::{arm64, delta, planes, predictive, speech, x86};
use crate::codec::{ON, Pipeline, Profile, registry};

/// The zstd level of the `balanced` profile.
const BALANCED_LEVEL: u32 = 3;
/// The zstd level of the `small` profile.
const SMALL_LEVEL: u32 = 19;
/// How long a chunk may take to decode under `small`.
const SMALL_DECODE_MS: usize = 20;
/// The same under `tight`, which leaves time to rebuild a stream within a second.
const TIGHT_DECODE_MS: usize = 600;
const XZ_LEVEL: u32 = 6;
/// The value of `xz:align` for fields of four bytes.
const XZ_ALIGN_4: u32 = 2;
const BEST_PPMD_ORDER: u32 = 16;
/// Enough for 4 MiB of source code at that order.
const PPMD_MEBIBYTES: u32 = 96;
/// `xz` finds shorter repeats itself, if they are within its dictionary.
const SHORTEST_REPEAT_BEFORE_XZ: u32 = 4096;
const BEST_BROTLI_LEVEL: u32 = 11;
/// Brotli's best level encodes too slowly for longer chunks.
const MAX_BROTLI: usize = 64 << 10;

/// A pipeline without its layout. The numbers are stored in reasons, so new ones go last.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Store,
    Lz4,
    Zstd,
    DeltaZstd,
    PlanesZstd,
    DeltaPlanesZstd,
    Strong,
    X86Strong,
    Arm64Strong,
    DeltaStrong,
    PlanesStrong,
    DeltaPlanesStrong,
    Brotli,
    Bwt,
    Ppmd,
    Audio,
    Image,
    Array,
    Bilevel,
    Cm,
    NestedCm,
    X86Cm,
    Arm64Cm,
    DeltaCm,
    Xz,
    AlignedXz,
    RepeatsXz,
    X86Xz,
    Arm64Xz,
    DeltaXz,
    PlanesXz,
    DeltaPlanesXz,
    RepeatsBwt,
    RepeatsPpmd,
    PlanesQuick,
    Speech,
}

/// How long a method takes to encode. Each step costs several times the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    Quick,
    Moderate,
    Model,
}

use Method::*;

impl Method {
    #[rustfmt::skip]
    pub const ALL: [Self; 36] = [
        Store, Lz4, Zstd, DeltaZstd, PlanesZstd, DeltaPlanesZstd, Strong, X86Strong, Arm64Strong,
        DeltaStrong, PlanesStrong, DeltaPlanesStrong, Brotli, Bwt, Ppmd, Audio, Image, Array,
        Bilevel, Cm, NestedCm, X86Cm, Arm64Cm, DeltaCm, Xz, AlignedXz, RepeatsXz, X86Xz, Arm64Xz,
        DeltaXz, PlanesXz, DeltaPlanesXz, RepeatsBwt, RepeatsPpmd, PlanesQuick, Speech,
    ];

    /// With any layout left for the codecs to find.
    pub fn plain(self) -> Pipeline {
        self.pipeline(None)
    }

    pub fn pipeline(self, layout: Option<&Layout>) -> Pipeline {
        let bare = |codec| Pipeline::of(codec, &[]);
        let delta = || match layout {
            Some(layout) => Pipeline::of(&delta::CODEC, &delta::arguments(layout)),
            None => bare(&delta::CODEC),
        };
        let planes = || Pipeline::of(&planes::CODEC, &[layout.map_or(0, |l| l.width as u32)]);
        let predicted = |codec| match layout {
            Some(layout) => Pipeline::of(codec, &predictive::arguments(layout)),
            None => bare(codec),
        };
        let named = |name, args: &[u32]| {
            Pipeline::of(registry::by_name(name).unwrap_or(&zstd::CODEC), args)
        };
        match self {
            Store => bare(&store::CODEC),
            Lz4 => bare(&lz4::CODEC),
            Zstd => Pipeline::of(&zstd::CODEC, &[BALANCED_LEVEL]),
            DeltaZstd => delta().then(Zstd.plain()),
            PlanesZstd => planes().then(Zstd.plain()),
            DeltaPlanesZstd => delta().then(planes()).then(Zstd.plain()),
            Strong => Pipeline::of(&zstd::CODEC, &[SMALL_LEVEL]),
            X86Strong => bare(&x86::CODEC).then(Strong.plain()),
            Arm64Strong => bare(&arm64::CODEC).then(Strong.plain()),
            DeltaStrong => delta().then(Strong.plain()),
            PlanesStrong => planes().then(Strong.plain()),
            DeltaPlanesStrong => delta().then(planes()).then(Strong.plain()),
            Brotli => named("brotli", &[BEST_BROTLI_LEVEL]),
            Bwt => named("bwt", &[]),
            Ppmd => named("ppmd", &[]),
            Audio => predicted(&predictive::AUDIO),
            Speech => predicted(&speech::CODEC),
            Image => predicted(&predictive::IMAGE),
            Array => predicted(&predictive::ARRAY),
            Bilevel => named("bilevel", &[]),
            Cm => named("cm", &[]),
            NestedCm => named("cm", &[ON]),
            X86Cm => bare(&x86::CODEC).then(Cm.plain()),
            Arm64Cm => bare(&arm64::CODEC).then(Cm.plain()),
            DeltaCm => delta().then(Cm.plain()),
            Xz => Pipeline::of(&xz::CODEC, &[XZ_LEVEL]),
            AlignedXz => Pipeline::of(&xz::CODEC, &[XZ_LEVEL, XZ_ALIGN_4]),
            RepeatsXz => {
                Pipeline::of(&repeats::CODEC, &[SHORTEST_REPEAT_BEFORE_XZ]).then(Xz.plain())
            }
            X86Xz => bare(&x86::CODEC).then(Xz.plain()),
            Arm64Xz => bare(&arm64::CODEC).then(AlignedXz.plain()),
            DeltaXz => delta().then(Xz.plain()),
            PlanesXz => planes().then(Xz.plain()),
            DeltaPlanesXz => delta().then(planes()).then(Xz.plain()),
            PlanesQuick => planes().then(Pipeline::of(&zstd::CODEC, &[zstd::QUICK_LEVEL])),
            RepeatsBwt => bare(&repeats::CODEC).then(Bwt.plain()),
            RepeatsPpmd => {
                bare(&repeats::CODEC).then(named("ppmd", &[BEST_PPMD_ORDER, PPMD_MEBIBYTES]))
            }
        }
    }

    /// Measured on one core. The sample coders take a fixed time for a sample of any `width`.
    pub fn decode_kb_s(self, width: usize) -> usize {
        match self {
            Store => 4_000_000,
            Lz4 => 2_000_000,
            Zstd | Strong | PlanesQuick => 500_000,
            DeltaZstd | PlanesZstd | DeltaStrong | PlanesStrong | Arm64Strong => 350_000,
            DeltaPlanesZstd | DeltaPlanesStrong | X86Strong => 250_000,
            Brotli => 150_000,
            Xz | AlignedXz | RepeatsXz | X86Xz | Arm64Xz => 50_000,
            DeltaXz | PlanesXz | DeltaPlanesXz => 20_000,
            Bwt | RepeatsBwt => 15_000,
            Audio | Image => 8_000 * width,
            Array => 6_000 * width,
            Speech => 5_000 * width,
            RepeatsPpmd => 7_000,
            Ppmd => 6_000,
            Bilevel => 5_000,
            Cm => 1_200,
            NestedCm | X86Cm | Arm64Cm | DeltaCm => 1_100,
        }
    }

    /// The longest chunk for which `profile` can afford this method.
    pub fn max_len(self, profile: Profile, width: usize) -> usize {
        match (profile, self) {
            (_, Brotli) => MAX_BROTLI,
            (Profile::Archive, _) | (_, Store | Strong | PlanesQuick) => usize::MAX,
            (Profile::Tight, _) => self.decode_kb_s(width) * TIGHT_DECODE_MS,
            _ => self.decode_kb_s(width) * SMALL_DECODE_MS,
        }
    }

    pub fn effort(self) -> Effort {
        match self {
            Store | Lz4 | Zstd | DeltaZstd | PlanesZstd | DeltaPlanesZstd | PlanesQuick => {
                Effort::Quick
            }
            Ppmd | RepeatsPpmd | Cm | NestedCm | X86Cm | Arm64Cm | DeltaCm => Effort::Model,
            _ => Effort::Moderate,
        }
    }

    /// Whether it takes a layout, and loses little if a stretch is cut into short chunks.
    pub fn predicts_samples(self) -> bool {
        matches!(self, Audio | Speech | Image | Array)
    }

    /// Whether it predicts each sample from its neighbours, and so learns fast but finds no repeats.
    pub fn is_predictive(self) -> bool {
        self.predicts_samples() || self == Bilevel
    }
}
