//! Stored floats.
//!
//! Each is written as a string, because JSON has no NaN or infinity, parsers may round, and some
//! encodings drop a NaN's bits: the shortest decimal that reads back exactly, or `NaN:` and the
//! bits in hexadecimal. Format 1 did that in text only, and elsewhere wrote the bits as an integer.

use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::fmt;

pub(super) const VERSION: u32 = 3;
/// The layout of self-describing data. Binary data may not be, so its layout is its format number.
pub(super) const DESCRIBED: u32 = 0;

/// A float as it was found.
#[derive(Clone, Copy)]
pub(super) enum Float<const LAYOUT: u32> {
    Value(f64),
    /// A value or its bits: see [`Integers`].
    Integer(u64),
}

/// What an integer in the place of a float means.
#[derive(Clone, Copy)]
pub(super) enum Integers {
    Values,
    Bits,
    /// Bits, but the data may be text, where a person or a program may have put in plain numbers.
    LikelyBits,
    /// There is no evidence either way.
    Unknown,
}

impl Integers {
    /// The meaning in format 1 data that may be text or binary. A tolerance lies between 0 and 1,
    /// so it is an integer only as bits.
    pub fn beside<const LAYOUT: u32>(tolerance: Float<LAYOUT>) -> Self {
        match tolerance {
            Float::Value(_) => Self::Values,
            Float::Integer(n) if (f64::MIN_POSITIVE..1.0).contains(&f64::from_bits(n)) => {
                Self::LikelyBits
            }
            Float::Integer(_) => Self::Unknown,
        }
    }
}

impl<const LAYOUT: u32> Float<LAYOUT> {
    pub fn value(self, integers: Integers) -> Result<f64, String> {
        let n = match self {
            Self::Value(value) => return Ok(value),
            Self::Integer(n) => n,
        };
        // Integers below 2⁵², which is what plain numbers look like, are the bits of subnormals.
        let small = f64::from_bits(n).is_subnormal();
        match integers {
            Integers::Values => Ok(n as f64),
            Integers::Unknown if small || n == 0 => Ok(n as f64),
            Integers::Bits => Ok(f64::from_bits(n)),
            Integers::LikelyBits if !small => Ok(f64::from_bits(n)),
            _ => Err(format!(
                "{n} in solution format 1 may be a number or a float's bits; in text write it as \
                 \"{n}\", and load binary data outside of any tagged enum or flattened struct"
            )),
        }
    }
}

impl<const LAYOUT: u32> Serialize for Float<LAYOUT> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Value(value) if value.is_nan() => {
                serializer.collect_str(&format_args!("NaN:{:x}", value.to_bits()))
            }
            Self::Value(value) => serializer.collect_str(&format_args!("{value:?}")),
            Self::Integer(n) => serializer.collect_str(&n),
        }
    }
}

impl<'de, const LAYOUT: u32> Deserialize<'de> for Float<LAYOUT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match LAYOUT {
            DESCRIBED => deserializer.deserialize_any(Reader),
            1 => deserializer.deserialize_u64(Reader),
            _ => deserializer.deserialize_string(Reader),
        }
    }
}

struct Reader<const LAYOUT: u32>;

impl<const LAYOUT: u32> Visitor<'_> for Reader<LAYOUT> {
    type Value = Float<LAYOUT>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a number, or a string that holds one")
    }

    fn visit_u64<E>(self, n: u64) -> Result<Self::Value, E> {
        Ok(Float::Integer(n))
    }

    fn visit_i64<E>(self, n: i64) -> Result<Self::Value, E> {
        Ok(u64::try_from(n).map_or(Float::Value(n as f64), Float::Integer))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Self::Value, E> {
        Ok(Float::Value(value))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        let value = match text.strip_prefix("NaN:") {
            Some(bits) => {
                u64::from_str_radix(bits, 16).ok().map(f64::from_bits).filter(|v| v.is_nan())
            }
            None => text.parse().ok(),
        };
        value.map(Float::Value).ok_or_else(|| E::custom(format!("`{text}` is not a number")))
    }
}
