//! The examples' readers and models, on small made-up files.

#[path = "../../examples/support/market.rs"]
mod market;
#[path = "../../examples/support/matlab.rs"]
mod matlab;
#[path = "../../examples/support/matpower.rs"]
mod matpower;
#[path = "../../examples/support/text.rs"]
mod text;
#[path = "../../examples/support/tntp.rs"]
mod tntp;
#[path = "../../examples/support/traffic.rs"]
mod traffic;

mod decoding;
mod grids;
mod roads;

/// The same file as other systems and editors save it. `comment` starts a comment in its format.
fn saved_forms(file: &str, comment: char) -> Vec<Vec<u8>> {
    let windows = file.replace('\n', "\r\n");
    let wide = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{windows}").encode_utf16().flat_map(unit).collect()
    };
    let remarked = file.replace('\n', &format!(" {comment} Straße; [1] = 2\n"));
    let latin_1 = remarked.chars().map(|c| c as u8).collect();
    let texts = [
        file.replace('\n', "\r"),
        file.replace(' ', "\t"),
        file.replace(";\n", "\n"),
        file.trim_end().into(),
        format!("\u{feff}{file}"),
        format!("{windows}\u{1a}"),
        remarked,
    ];
    let others = [wide(u16::to_le_bytes), wide(u16::to_be_bytes), latin_1];
    texts.into_iter().map(String::into_bytes).chain(others).collect()
}

/// The file with the one occurrence of `old` replaced.
#[track_caller]
fn edit(file: &str, old: &str, new: &str) -> String {
    assert_eq!(file.matches(old).count(), 1, "occurrences of {old:?}");
    file.replace(old, new)
}

#[track_caller]
fn assert_error<T: std::fmt::Debug>(result: text::Result<T>, start: &str) {
    let message = result.expect_err(start).to_string();
    assert!(message.starts_with(start), "{message:?} does not start with {start:?}");
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64]) {
    let near =
        |(a, b): (&f64, &f64)| a == b || (a - b).abs() <= 1e-5 * a.abs().min(b.abs()).max(1.0);
    let all_near = found.len() == expected.len() && found.iter().zip(expected).all(near);
    assert!(all_near, "{found:?} is not {expected:?}");
}
