//! The stored fields of each type, in their order.

use super::float::{DESCRIBED, Float, Integers, VERSION};
use crate::{Certificate, Descent, Evaluations, Minimum, Progress, Solution, Status, Violation};
use bilevel_core::Part;
use serde::de::{DeserializeOwned, value};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::time::Duration;

/// How to understand a form that has been read.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub format: u32,
    pub integers: Integers,
}

/// A type with a stored form.
pub(super) trait Store: Sized {
    type Form<const LAYOUT: u32>: Serialize + DeserializeOwned;
    fn store(&self) -> Self::Form<VERSION>;
    fn load<const L: u32>(form: Self::Form<L>, source: Source) -> Result<Self, String>;
}

impl Store for f64 {
    type Form<const L: u32> = Float<L>;
    fn store(&self) -> Float<VERSION> {
        Float::Value(*self)
    }
    fn load<const L: u32>(form: Float<L>, source: Source) -> Result<Self, String> {
        form.value(source.integers)
    }
}

impl<T: Store> Store for Vec<T> {
    type Form<const L: u32> = Vec<T::Form<L>>;
    fn store(&self) -> Self::Form<VERSION> {
        self.iter().map(T::store).collect()
    }
    fn load<const L: u32>(form: Self::Form<L>, source: Source) -> Result<Self, String> {
        form.into_iter().map(|form| T::load(form, source)).collect()
    }
}

impl<T: Store> Store for Option<T> {
    type Form<const L: u32> = Option<T::Form<L>>;
    fn store(&self) -> Self::Form<VERSION> {
        self.as_ref().map(T::store)
    }
    fn load<const L: u32>(form: Self::Form<L>, source: Source) -> Result<Self, String> {
        form.map(|form| T::load(form, source)).transpose()
    }
}

/// A field that the formats before `SINCE` lack. These come last, as some encodings know a field by
/// its place.
struct Added<T: Store, const SINCE: u32, const LAYOUT: u32>(Option<T::Form<LAYOUT>>);

impl<T: Store, const SINCE: u32, const L: u32> Added<T, SINCE, L> {
    fn absent() -> Self {
        Self(None)
    }

    fn load(self, name: &str, earlier: T, source: Source) -> Result<T, String> {
        match self.0 {
            Some(form) => T::load(form, source),
            None if source.format < SINCE => Ok(earlier),
            // Some encodings leave out a `None`, which is all that can be read from nothing.
            None => Deserialize::deserialize(value::UnitDeserializer::<value::Error>::new())
                .map_err(|_| format!("missing field `{name}`"))
                .and_then(|form| T::load::<L>(form, source)),
        }
    }
}

impl<T: Store, const SINCE: u32, const L: u32> Serialize for Added<T, SINCE, L> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(form) => form.serialize(serializer),
            None => serializer.serialize_unit(),
        }
    }
}

impl<'de, T: Store, const SINCE: u32, const L: u32> Deserialize<'de> for Added<T, SINCE, L> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Binary data may not mark where a struct ends, so in an earlier format nothing may be read here.
        (L == DESCRIBED || L >= SINCE)
            .then(|| Deserialize::deserialize(deserializer))
            .transpose()
            .map(Self)
    }
}

macro_rules! store {
    (as_is: $($Type:ty),*) => {$(
        impl Store for $Type {
            type Form<const L: u32> = Self;
            fn store(&self) -> Self {
                *self
            }
            fn load<const L: u32>(form: Self, _: Source) -> Result<Self, String> {
                Ok(form)
            }
        }
    )*};
    (by_name: $Type:ident [$($Variant:ident),*]) => {
        impl Store for $Type {
            type Form<const L: u32> = String;
            fn store(&self) -> String {
                format!("{self:?}")
            }
            fn load<const L: u32>(form: String, _: Source) -> Result<Self, String> {
                match &form[..] {
                    $(stringify!($Variant) => Ok(Self::$Variant),)*
                    _ => Err(format!("`{form}` is no {}", stringify!($Type))),
                }
            }
        }
    };
    ($Type:ident as $Form:ident { $($field:ident: $Field:ty),* }
        $(added { $($added:ident in $since:literal: $Added:ty = $earlier:expr),* })?) => {
        #[derive(Serialize, Deserialize)]
        pub(super) struct $Form<const L: u32> {
            $($field: <$Field as Store>::Form<L>,)*
            $($(#[serde(default = "Added::absent")] $added: Added<$Added, $since, L>,)*)?
        }

        impl Store for $Type {
            type Form<const L: u32> = $Form<L>;
            fn store(&self) -> $Form<VERSION> {
                $Form {
                    $($field: self.$field.store(),)*
                    $($($added: Added(Some(self.$added.store())),)*)?
                }
            }
            fn load<const L: u32>(form: $Form<L>, source: Source) -> Result<Self, String> {
                Ok(Self {
                    $($field: Store::load::<L>(form.$field, source)?,)*
                    $($($added: form.$added.load(stringify!($added), $earlier, source)?,)*)?
                })
            }
        }
    };
}

store!(as_is: bool, u64, usize, Duration);
store!(by_name: Status [Converged, EpsilonKkt, Infeasible, Unbounded, FollowerUnbounded,
    FollowerNotConvex, Stalled, EvaluationLimit, TimeLimit, Stopped]);
store!(by_name: Part [Upper, UpperConstraints, UpperEqualities, Lower, LowerConstraints,
    LowerEqualities, XBounds, YBounds, XProx, YProx]);
store!(by_name: Descent [NotSought, NoneFound, OutOfWork, Found]);
store!(Evaluations as StoredEvaluations { upper: u64, lower: u64, hessian_products: u64 });
store!(Violation as StoredViolation { part: Part, index: usize, amount: f64 });
store!(Minimum as StoredMinimum { x: Vec<f64>, y: Vec<f64>, objective: f64, starts: usize });
store!(Progress as StoredProgress { start: usize, iteration: usize, objective: f64,
    infeasibility: f64, stationarity: f64, penalty: f64, evaluations: u64, seconds: f64 }
    added { bound in 2: f64 = f64::NEG_INFINITY, open_nodes in 2: usize = 0 });
store!(Certificate as StoredCertificate { upper_violation: f64, lower_violation: f64,
    lower_residual: f64, lower_gap: f64, complementarity: f64, stationarity: f64,
    negative_curvature: bool, worst_constraint: Option<Violation>, tolerance: f64 }
    added { descent in 2: Descent = Descent::NotSought, wrong_slope in 2: Option<Part> = None });
store!(Solution as StoredSolution { x: Vec<f64>, y: Vec<f64>, objective: f64, status: Status,
    lower_multipliers: Vec<f64>, upper_multipliers: Vec<f64>, certificate: Certificate,
    evaluations: Evaluations, time: Duration, starts: usize, minima: Vec<Minimum>,
    history: Vec<Progress>, adjoint: Vec<f64>, penalty: f64 }
    added { bound in 2: f64 = f64::NEG_INFINITY, lower_objective in 2: f64 = f64::INFINITY,
    tie in 3: Option<f64> = None });

impl<const L: u32> StoredSolution<L> {
    pub fn tolerance(&self) -> Float<L> {
        self.certificate.tolerance
    }
}
