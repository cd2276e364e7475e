//! The verifier, which every status passes before a user sees it.
//!
//! It takes the user's functions, a point, and multipliers as hints. What a method says of its
//! own result only tells the verifier which claim to check.
//!
//! | Claim | Evidence | Place |
//! |---|---|---|
//! | a local minimum | the certificate, and no lower point around it | `certificate/`, `descent.rs` |
//! | a solution of the lower level | that level's part of the certificate | `lower.rs` |
//! | a tie | another solution of the lower level that is worse for the leader | `ties.rs` |
//! | infeasible | a Farkas vector, or a positive minimum of the violation that survives restarts | `witness.rs` |
//! | unbounded, on either level | feasible points far out, over which the objective still falls | `witness.rs` |
//! | a lower level that is not convex | negative curvature of its Lagrangian between feasible points | `certificate/gap.rs` |

pub(crate) mod certificate;
pub(crate) mod check;
mod curvature;
pub(crate) mod descent;
pub(crate) mod farkas;
pub(crate) mod lower;
pub(crate) mod plateau;
mod restart;
pub(crate) mod sensitivity;
pub(crate) mod ties;
pub(crate) mod violation;
pub(crate) mod witness;

use crate::Certificate;
use crate::numerics::{Halt, Meter, Outcome};
use crate::problem::{Context, Iterate, Scale};
use bilevel_core::Error;
use bilevel_core::internal::Wrt;

/// A certificate, with the upper objective and the scaling in which it was measured.
#[derive(Clone)]
pub(crate) struct Verdict {
    pub certificate: Certificate,
    pub objective: f64,
    pub scale: Scale,
}

/// The certificate of `iterate`, in the scaling of that point.
pub(crate) fn certify(context: Context, iterate: &Iterate, meter: &Meter) -> Outcome<Verdict> {
    let Context { model, scale, .. } = context;
    Verdict::at(context, scale.for_certificate(model, iterate.point(model), meter)?, iterate, meter)
}

impl Verdict {
    /// The same in a given `scale`.
    pub fn at(context: Context, scale: Scale, iterate: &Iterate, meter: &Meter) -> Outcome<Self> {
        let at = scale.scaled(iterate);
        let found = certificate::complete(context, &mut context.oracle(&scale, meter), &at)?;
        Ok(Self { certificate: found.0, objective: found.1, scale })
    }
}

/// The part of the certificate that three evaluations give, and the objective. It lifts the limits
/// of `meter`, as it is meant for when they have been reached.
pub(crate) fn partial(
    context: Context,
    iterate: &Iterate,
    meter: &Meter,
) -> Result<(Certificate, f64), Error> {
    meter.lift();
    let (oracle, scaled) =
        (&mut context.oracle(context.scale, meter), context.scale.scaled(iterate));
    let (x, w) = scaled.v.split_at(context.model.nx);
    let certificate = match context.scale.is_measured() {
        true => {
            let linear = context.structure.linear;
            certificate::residuals(oracle, &scaled, context.tolerance)
                .map(|found| found.partial(linear))
        }
        false => {
            oracle.record_upper(x, w, Wrt::Neither).map(|_| Certificate::unknown(context.tolerance))
        }
    };
    Ok((certificate.map_err(Halt::into_error)?, oracle.objective(x)))
}
