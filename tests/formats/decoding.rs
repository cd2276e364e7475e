//! What all formats share.

use crate::assert_error;
use crate::text::Text;

#[test]
fn every_kind_of_line_end_counts_once() {
    let text = Text::decode("f", b"a\r\nb\rc\n\nd").unwrap();
    let lines: Vec<_> = text.lines().map(|(at, line)| (at.line, line)).collect();
    assert_eq!(lines, [(1, "a"), (2, "b"), (3, "c"), (4, ""), (5, "d")]);
}

#[test]
fn what_is_not_text_is_named() {
    let decode = |bytes| Text::decode("f", bytes).map(drop);
    assert_error(decode(b"\x1f\x8b\x08"), "f: cannot be read: it is compressed");
    assert_error(decode(b"a\0b\0"), "f: cannot be read: it is not plain text");
    assert_error(Text::read("no such file").map(drop), "no such file: cannot be read");
}
