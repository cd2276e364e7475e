//! The stored form of a [`Solution`]: format 3 is written, and formats 1 to 3 are read.
//!
//! Saved data must open in every later release. So the form is spelt out here, apart from the
//! public types, and any change to it needs a new version and a migration from the earlier ones.

mod float;
mod form;

use crate::Solution;
use float::{DESCRIBED, Integers, VERSION};
use form::{Source, Store, StoredSolution};
use serde::de::{DeserializeSeed, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::fmt;

#[derive(Serialize)]
struct Versioned {
    format: u32,
    solution: StoredSolution<VERSION>,
}

impl Serialize for Solution {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Versioned { format: VERSION, solution: self.store() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Solution {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let envelope = Envelope { binary: !deserializer.is_human_readable() };
        deserializer.deserialize_struct("Versioned", &["format", "solution"], envelope)
    }
}

/// Reads a [`Versioned`] of any known format.
struct Envelope {
    /// False proves nothing: serde's buffer for tagged enums and flattened structs claims to be text.
    binary: bool,
}

#[derive(Deserialize)]
#[serde(field_identifier, rename_all = "lowercase")]
enum Key {
    Format,
    Solution,
    #[serde(other)]
    Other,
}

impl Envelope {
    fn body<E: Error>(&self, format: u32) -> Result<Body, E> {
        match format {
            1..=VERSION => Ok(Body { format, binary: self.binary }),
            0 => Err(E::custom("there is no solution format 0")),
            _ => Err(E::custom(format!(
                "this release reads solution formats 1 to {VERSION}, not {format}; upgrade bilevel"
            ))),
        }
    }
}

impl<'de> Visitor<'de> for Envelope {
    type Value = Solution;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a `format` and a `solution`")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Solution, A::Error> {
        let format = seq.next_element()?.ok_or_else(|| Error::invalid_length(0, &self))?;
        seq.next_element_seed(self.body(format)?)?.ok_or_else(|| Error::invalid_length(1, &self))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Solution, A::Error> {
        let (mut body, mut solution, mut early) = (None, None, None);
        while let Some(key) = map.next_key()? {
            match (key, body) {
                (Key::Format, None) => body = Some(self.body(map.next_value()?)?),
                (Key::Format, Some(_)) => return Err(Error::duplicate_field("format")),
                (Key::Solution, _) if solution.is_some() || early.is_some() => {
                    return Err(Error::duplicate_field("solution"));
                }
                (Key::Solution, Some(body)) => solution = Some(map.next_value_seed(body)?),
                (Key::Solution, None) => early = Some(map.next_value()?),
                (Key::Other, _) => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        let body = body.ok_or_else(|| Error::missing_field("format"))?;
        match early {
            Some(Early::Buffered(form)) => body.load(form.map_err(Error::custom)?),
            None => solution.ok_or_else(|| Error::missing_field("solution")),
        }
    }
}

/// A solution that comes before its format. Its errors are deferred, as a newer format would
/// explain them. Being untagged makes serde buffer it, so that reading can go on after an error.
#[derive(Deserialize)]
#[serde(untagged)]
enum Early {
    Buffered(#[serde(deserialize_with = "attempt")] Attempt),
}

type Attempt = Result<StoredSolution<DESCRIBED>, String>;

fn attempt<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Attempt, D::Error> {
    Ok(StoredSolution::deserialize(deserializer).map_err(|error| error.to_string()))
}

/// Reads the solution, once its format is known.
#[derive(Clone, Copy)]
struct Body {
    format: u32,
    binary: bool,
}

impl Body {
    fn load<const LAYOUT: u32, E: Error>(
        self,
        form: StoredSolution<LAYOUT>,
    ) -> Result<Solution, E> {
        let integers = match self {
            Self { format: 1, binary: true } => Integers::Bits,
            Self { format: 1, binary: false } => Integers::beside(form.tolerance()),
            _ => Integers::Values,
        };
        Solution::load(form, Source { format: self.format, integers }).map_err(E::custom)
    }
}

impl<'de> DeserializeSeed<'de> for Body {
    type Value = Solution;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Solution, D::Error> {
        match (self.binary, self.format) {
            (false, _) => self.load(StoredSolution::<DESCRIBED>::deserialize(deserializer)?),
            (true, 1) => self.load(StoredSolution::<1>::deserialize(deserializer)?),
            (true, 2) => self.load(StoredSolution::<2>::deserialize(deserializer)?),
            (true, _) => self.load(StoredSolution::<3>::deserialize(deserializer)?),
        }
    }
}
