//! Saving and loading solutions. The fixtures hold one made-up solution, in each format and encoding.

use crate::*;
use bilevel::{Descent, Part};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Encoding {
    Json,
    Named,
    Compact,
    Postcard,
}

use Encoding::*;

impl Encoding {
    fn write(self, value: &impl Serialize) -> Vec<u8> {
        match self {
            Json => serde_json::to_vec(value).unwrap(),
            Named => rmp_serde::to_vec_named(value).unwrap(),
            Compact => rmp_serde::to_vec(value).unwrap(),
            Postcard => postcard::to_allocvec(value).unwrap(),
        }
    }

    fn read<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T, String> {
        match self {
            Json => serde_json::from_slice(bytes).map_err(|error| error.to_string()),
            Named | Compact => rmp_serde::from_slice(bytes).map_err(|error| error.to_string()),
            Postcard => postcard::from_bytes(bytes).map_err(|error| error.to_string()),
        }
    }

    fn fixture(self, format: u32) -> Vec<u8> {
        let ending = ["json", "named.msgpack", "compact.msgpack", "postcard"][self as usize];
        let root = env!("CARGO_MANIFEST_DIR");
        std::fs::read(format!("{root}/tests/solver/solution-format-{format}.{ending}")).unwrap()
    }

    /// A fixture as a tree, to edit or to wrap.
    fn tree(self, format: u32) -> Value {
        self.read(&self.fixture(format)).unwrap()
    }

    /// Loads a stored solution alone, with its format last, and in each wrapper that serde buffers.
    fn read_every_way(self, stored: &Value) -> Vec<Result<Solution, String>> {
        let tagged = self.write(&json!({ "kind": "Run", "solution": stored }));
        let mut ways = vec![
            self.read(&self.write(stored)),
            self.read(&tagged).map(|Tagged::Run { solution }| solution),
            self.read(&tagged).map(|Untagged::Run { solution }| solution),
        ];
        if let Some(format) = stored.get("format") {
            let backwards = Backwards { solution: &stored["solution"], label: 7, format };
            ways.push(self.read(&self.write(&backwards)));
            ways.push(self.read(&self.write(&backwards)).map(|flat: Flat| flat.solution));
        }
        ways
    }
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Tagged {
    Run { solution: Solution },
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Run { solution: Solution },
}

#[derive(Serialize, Deserialize)]
struct Flat {
    label: u8,
    #[serde(flatten)]
    solution: Solution,
}

#[derive(Serialize)]
struct Backwards<'a> {
    solution: &'a Value,
    label: u8,
    format: &'a Value,
}

/// What the fixtures of this format hold, as format 3.
fn expected(format: u32) -> Value {
    let mut tree = Json.tree(format);
    tree["format"] = json!(3);
    if format < 3 {
        tree["solution"]["tie"] = Value::Null;
    }
    if format == 1 {
        tree["solution"]["bound"] = json!("-inf");
        tree["solution"]["lower_objective"] = json!("inf");
        tree["solution"]["certificate"]["descent"] = json!("NotSought");
        tree["solution"]["certificate"]["wrong_slope"] = Value::Null;
        tree["solution"]["history"][0]["bound"] = json!("-inf");
        tree["solution"]["history"][0]["open_nodes"] = json!(0);
    }
    tree
}

fn saved(format: u32) -> Solution {
    Json.read(&Json.fixture(format)).unwrap()
}

#[test]
fn every_fixture_opens_whole() {
    for format in [1, 2, 3] {
        for encoding in [Json, Named, Compact, Postcard] {
            let loaded: Solution = encoding.read(&encoding.fixture(format)).unwrap();
            assert_eq!(json!(loaded), expected(format), "{encoding:?}");
        }
        for encoding in [Json, Named, Compact] {
            for loaded in encoding.read_every_way(&encoding.tree(format)) {
                assert_eq!(json!(loaded.unwrap()), expected(format), "{encoding:?}");
            }
        }
    }
    let Solution { bound, lower_objective, certificate, .. } = saved(2);
    assert_eq!((bound, lower_objective), (-21.5, 4.0));
    assert_eq!(certificate.descent, Descent::OutOfWork);
    assert_eq!(certificate.wrong_slope, Some(Part::Lower));
    assert_eq!((saved(2).tie, saved(3).tie), (None, Some(-7.25)));
}

#[test]
fn format_3_is_written_as_in_its_fixtures() {
    for encoding in [Named, Compact, Postcard] {
        assert_eq!(encoding.write(&saved(3)), encoding.fixture(3), "{encoding:?}");
    }
}

#[test]
fn format_1_equals_its_clone_and_resumes() {
    let mut saved = saved(1);
    let resumed = converged(Solver::new().resume(&saved), &two_vertices());
    assert_near(&[resumed.x[0], resumed.y[0]], &[4.0, 4.0], 1e-8);
    // The file's own NaN.
    saved.certificate.lower_gap = 0.0;
    assert_eq!(saved, saved.clone());
}

#[test]
fn a_solution_loads_bit_for_bit() {
    let mut solution = converged(Solver::new().record_history(), &two_vertices());
    let signalling = f64::from_bits(0x7ff0_0000_0000_0003);
    solution.x =
        vec![INF, -INF, f64::NAN, -f64::NAN, signalling, -0.0, 5e-324, 0.1 + 0.2, f64::MAX];
    let split =
        |mut solution: Solution| (Vec::from_iter(solution.x.drain(..).map(f64::to_bits)), solution);
    for encoding in [Json, Named, Compact, Postcard] {
        let copy = || solution.clone();
        let mut ways = vec![encoding.read(&encoding.write(&solution))];
        if encoding != Postcard {
            let tagged = encoding.write(&Tagged::Run { solution: copy() });
            ways.push(encoding.read(&tagged).map(|Tagged::Run { solution }| solution));
            let flat = encoding.write(&Flat { label: 7, solution: copy() });
            ways.push(encoding.read(&flat).map(|flat: Flat| flat.solution));
        }
        for loaded in ways {
            assert_eq!(split(loaded.unwrap()), split(copy()), "{encoding:?}");
        }
    }
}

#[test]
fn plain_numbers_are_values() {
    for (encoding, format) in [(Json, 1), (Json, 2), (Named, 2)] {
        for tolerance in [json!("1e-9"), json!(1e-9)] {
            let mut tree = encoding.tree(format);
            tree["solution"]["x"] = json!([3, 3.0, 1e-9, -3, 0, 1_u64 << 62]);
            tree["solution"]["certificate"]["tolerance"] = tolerance;
            for loaded in encoding.read_every_way(&tree) {
                assert_eq!(loaded.unwrap().x, [3.0, 3.0, 1e-9, -3.0, 0.0, 2_f64.powi(62)]);
            }
        }
    }
    let mut tree = Json.tree(1);
    tree["solution"]["x"] = json!([3, 0]);
    tree["solution"]["certificate"]["tolerance"] = json!(1);
    for loaded in Json.read_every_way(&tree) {
        let loaded = loaded.unwrap();
        assert_eq!((loaded.x, loaded.certificate.tolerance), (vec![3.0, 0.0], 1.0));
    }
}

#[test]
fn an_integer_that_may_be_bits_is_not_guessed_at() {
    let mut subnormal = Named.tree(1);
    subnormal["solution"]["x"] = json!([3]);
    let ways = Named.read_every_way(&subnormal);
    for unbuffered in [0, 3] {
        assert_eq!(ways[unbuffered].as_ref().unwrap().x, [f64::from_bits(3)]);
    }
    assert!(ways[1].as_ref().unwrap_err().contains("3 in solution format 1 may be"));
    assert!(Json.read_every_way(&subnormal).iter().all(Result::is_err));

    let mut unmarked = Named.tree(1);
    unmarked["solution"]["certificate"]["tolerance"] = json!(0);
    assert!(Named.read_every_way(&unmarked)[1].as_ref().unwrap_err().contains("a float's bits"));
}

#[test]
fn a_newer_format_is_refused_whatever_it_holds() {
    let newer = json!({ "format": 4, "solution": { "x": { "sparse": [] }, "y": 1 } });
    for encoding in [Json, Named] {
        let mut ways = encoding.read_every_way(&newer);
        // An untagged enum gives a message of its own.
        assert!(ways.remove(2).is_err());
        for way in ways {
            assert!(way.unwrap_err().contains("formats 1 to 3, not 4; upgrade"));
        }
    }
    assert!(Compact.read::<Solution>(&Compact.write(&(4, 0))).unwrap_err().contains("not 4"));
    let mut bytes = Postcard.fixture(3);
    bytes[0] = 4;
    // Postcard keeps no messages.
    assert_eq!(postcard::from_bytes::<Solution>(&bytes), Err(postcard::Error::SerdeDeCustom));
}

#[test]
fn format_2_needs_its_fields_unless_they_are_none() {
    let mut tree = Json.tree(2);
    tree["solution"]["certificate"].as_object_mut().unwrap().remove("wrong_slope");
    for loaded in Json.read_every_way(&tree) {
        assert_eq!(loaded.unwrap().certificate.wrong_slope, None);
    }
    for field in ["bound", "x"] {
        tree["solution"].as_object_mut().unwrap().remove(field);
        let ways = Json.read_every_way(&tree);
        for way in [0, 3] {
            assert!(ways[way].as_ref().unwrap_err().contains(&format!("missing field `{field}`")));
        }
    }
}
