//! The stored form of a [`Solution`]: format version 1.
//!
//! Saved data must open in every later release. So the form is spelt out here, apart from the
//! public types, and any change to it needs a new version and a migration from this one.

use crate::{Certificate, Evaluations, Minimum, Progress, Solution, Status, Violation};
use bilevel_core::Part;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::time::Duration;

const VERSION: u32 = 1;

/// A type with a stored form.
trait Store: Sized {
    type Form: Serialize + DeserializeOwned;
    fn store(&self) -> Self::Form;
    fn load(form: Self::Form) -> Result<Self, String>;
}

/// A float. Text formats get a string, because JSON has no NaN or infinity and its parsers may
/// round: the shortest decimal that reads back exactly, or `NaN:` and the bits in hexadecimal.
struct Exact(f64);

impl Serialize for Exact {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            value if !serializer.is_human_readable() => serializer.serialize_u64(value.to_bits()),
            value if value.is_nan() => {
                serializer.collect_str(&format_args!("NaN:{:x}", value.to_bits()))
            }
            value => serializer.collect_str(&format_args!("{value:?}")),
        }
    }
}

impl<'de> Deserialize<'de> for Exact {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return u64::deserialize(deserializer).map(|bits| Self(f64::from_bits(bits)));
        }
        let text = String::deserialize(deserializer)?;
        let value = match text.strip_prefix("NaN:") {
            Some(bits) => u64::from_str_radix(bits, 16)
                .ok()
                .map(f64::from_bits)
                .filter(|value| value.is_nan()),
            None => text.parse().ok(),
        };
        value.map(Self).ok_or_else(|| D::Error::custom(format!("`{text}` is not a number")))
    }
}

impl Store for f64 {
    type Form = Exact;
    fn store(&self) -> Exact {
        Exact(*self)
    }
    fn load(form: Exact) -> Result<Self, String> {
        Ok(form.0)
    }
}

impl<T: Store> Store for Vec<T> {
    type Form = Vec<T::Form>;
    fn store(&self) -> Self::Form {
        self.iter().map(T::store).collect()
    }
    fn load(form: Self::Form) -> Result<Self, String> {
        form.into_iter().map(T::load).collect()
    }
}

impl<T: Store> Store for Option<T> {
    type Form = Option<T::Form>;
    fn store(&self) -> Self::Form {
        self.as_ref().map(T::store)
    }
    fn load(form: Self::Form) -> Result<Self, String> {
        form.map(T::load).transpose()
    }
}

macro_rules! store {
    (as_is: $($Type:ty),*) => {$(
        impl Store for $Type {
            type Form = Self;
            fn store(&self) -> Self {
                *self
            }
            fn load(form: Self) -> Result<Self, String> {
                Ok(form)
            }
        }
    )*};
    (by_name: $Type:ident [$($Variant:ident),*]) => {
        impl Store for $Type {
            type Form = String;
            fn store(&self) -> String {
                format!("{self:?}")
            }
            fn load(form: String) -> Result<Self, String> {
                match &form[..] {
                    $(stringify!($Variant) => Ok(Self::$Variant),)*
                    _ => Err(format!("`{form}` is no {}", stringify!($Type))),
                }
            }
        }
    };
    ($Type:ident as $Form:ident { $($field:ident: $Field:ty),* }) => {
        #[derive(Serialize, Deserialize)]
        struct $Form {
            $($field: <$Field as Store>::Form),*
        }

        impl Store for $Type {
            type Form = $Form;
            fn store(&self) -> $Form {
                $Form { $($field: self.$field.store()),* }
            }
            fn load(form: $Form) -> Result<Self, String> {
                Ok(Self { $($field: Store::load(form.$field)?),* })
            }
        }
    };
}

store!(as_is: bool, u64, usize, Duration);
store!(by_name: Status [Converged, EpsilonKkt, Infeasible, Unbounded, FollowerUnbounded,
    FollowerNotConvex, Stalled, EvaluationLimit, TimeLimit, Stopped]);
store!(by_name: Part [Upper, UpperConstraints, UpperEqualities, Lower, LowerConstraints,
    LowerEqualities, XBounds, YBounds, XProx, YProx]);
store!(Evaluations as StoredEvaluations { upper: u64, lower: u64, hessian_products: u64 });
store!(Violation as StoredViolation { part: Part, index: usize, amount: f64 });
store!(Minimum as StoredMinimum { x: Vec<f64>, y: Vec<f64>, objective: f64, starts: usize });
store!(Progress as StoredProgress { start: usize, iteration: usize, objective: f64,
    infeasibility: f64, stationarity: f64, penalty: f64, evaluations: u64, seconds: f64 });
store!(Certificate as StoredCertificate { upper_violation: f64, lower_violation: f64,
    lower_residual: f64, lower_gap: f64, complementarity: f64, stationarity: f64,
    negative_curvature: bool, worst_constraint: Option<Violation>, tolerance: f64 });
store!(Solution as StoredSolution { x: Vec<f64>, y: Vec<f64>, objective: f64, status: Status,
    lower_multipliers: Vec<f64>, upper_multipliers: Vec<f64>, certificate: Certificate,
    evaluations: Evaluations, time: Duration, starts: usize, minima: Vec<Minimum>,
    history: Vec<Progress>, adjoint: Vec<f64>, penalty: f64 });

#[derive(Serialize, Deserialize)]
struct Versioned {
    #[serde(deserialize_with = "known_version")]
    format: u32,
    solution: StoredSolution,
}

fn known_version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        VERSION => Ok(VERSION),
        other => Err(D::Error::custom(format!(
            "this release reads solution format {VERSION}, not {other}; upgrade bilevel"
        ))),
    }
}

impl Serialize for Solution {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Versioned { format: VERSION, solution: self.store() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Solution {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::load(Versioned::deserialize(deserializer)?.solution).map_err(D::Error::custom)
    }
}
