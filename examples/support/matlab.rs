//! Reads the numbers and matrices that a MATLAB file assigns to the fields of a struct.

use crate::text::{Place, Result, Row, Text, quote, table};
use std::collections::BTreeMap;

/// A statement, or a row of a matrix.
type Piece<'t> = (Place<'t>, String);

/// Assignments such as `mpc.bus = [1 2; 3 4];`, by the name of the field.
pub struct Fields<'t> {
    /// Every assignment to each field. Only those that are asked for must be numbers.
    assigned: BTreeMap<String, Vec<Assignment<'t>>>,
    end: Place<'t>,
}

struct Assignment<'t> {
    at: Place<'t>,
    /// Whether it takes MATLAB to run it, as `mpc.bus(:, 3) = 0` or `mpc.bus = [1 2] / 3` do.
    computed: bool,
    rows: Vec<Piece<'t>>,
}

impl<'t> Fields<'t> {
    /// Finds the assignments, and passes over other statements.
    pub fn read(text: &'t Text) -> Result<Self> {
        let (mut assigned, mut pieces) = (BTreeMap::<_, Vec<_>>::new(), pieces(text).into_iter());
        while let Some((at, statement)) = pieces.next() {
            let stray = statement.starts_with(|c: char| c.is_ascii_digit() || c == ']');
            at.require(!stray, format_args!("{} is outside any matrix", quote(&statement)))?;
            let Some((target, value)) = statement.split_once('=') else { continue };
            let (name, mut computed) =
                (target.split('(').next().unwrap_or(target), target.contains('('));
            let mut rows = vec![(at, value.to_string())];
            if let Some(first) = value.trim().strip_prefix('[') {
                let (mut row, unclosed) =
                    ((at, first.to_string()), "this matrix has no closing `]`");
                rows.clear();
                while !row.1.contains(']') {
                    rows.push(row);
                    let next = pieces.next().filter(|(_, next)| !next.contains('='));
                    row = next.ok_or_else(|| at.error(unclosed))?;
                }
                let (last, rest) = row.1.split_once(']').unwrap_or_default();
                computed |= !rest.is_empty();
                rows.push((row.0, last.to_string()));
            }
            rows.retain(|(_, row)| !row.trim().is_empty());
            if let Some((_, field)) = name.trim().split_once('.') {
                assigned.entry(field.into()).or_default().push(Assignment { at, computed, rows });
            }
        }
        Ok(Self { assigned, end: text.end() })
    }

    /// Whether the field is there and not empty.
    pub fn has(&self, field: &str) -> bool {
        self.assigned.get(field).is_some_and(|all| all.iter().any(|one| !one.rows.is_empty()))
    }

    /// Where the field is assigned, and its rows of at least `width` numbers.
    pub fn matrix(&self, field: &str, width: usize) -> Result<(Place<'t>, Vec<Row<'t>>)> {
        match self.assigned.get(field).map_or(&[][..], Vec::as_slice) {
            [] => Err(self.end.error(format!("the file ends without mpc.{field}"))),
            [only] if !only.computed => Ok((only.at, table(&only.rows, width)?)),
            [.., last] => Err(last.at.error(format!(
                "mpc.{field} must be written out once, as numbers; MATPOWER's savecase does that"
            ))),
        }
    }
}

/// What lies between semicolons and line ends, without comments, and with `...` joining lines.
fn pieces(text: &Text) -> Vec<Piece<'_>> {
    let (mut pieces, mut comment_depth, mut continued) = (Vec::<Piece>::new(), 0_usize, false);
    for (at, line) in text.lines() {
        match line.trim() {
            "%{" => comment_depth += 1,
            "%}" => comment_depth = comment_depth.saturating_sub(1),
            _ if comment_depth > 0 => {}
            line => {
                let code = line.split(['%', '#']).next().unwrap_or_default();
                let before_dots = code.split_once("...").map(|(before, _)| before);
                let mut parts = before_dots.unwrap_or(code).split(';');
                if continued && let Some((_, last)) = pieces.last_mut() {
                    last.extend([" ", parts.next().unwrap_or_default()]);
                }
                pieces.extend(parts.map(|part| (at, part.to_string())));
                continued = before_dots.is_some();
            }
        }
    }
    pieces.into_iter().map(|(at, piece)| (at, piece.trim().to_string())).collect()
}
