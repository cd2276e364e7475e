//! The paper's theorems, on small problems whose constants and solutions have closed forms.

#[allow(dead_code, reason = "only the families of the paper are used")]
#[path = "../../examples/support/families.rs"]
mod families;

mod bounds;
mod dynamic;
mod hypergradient;
mod ideal;
mod minimax;
mod practical;
mod problems;
mod residuals;
