//! Containers whose operations cost as much as the entries that they touch.

/// The index and the value of each nonzero entry of a vector.
pub(super) type Entries = Vec<(u32, f64)>;

/// The words of a [`Set`] that one flag stands for, so that a sweep skips 1024 indices at a time.
const PAGE: usize = 16;

/// A set of indices that is emptied in order.
#[derive(Clone, Default)]
pub(crate) struct Set {
    words: Vec<u64>,
    pages: Vec<bool>,
}

impl Set {
    pub fn new(len: usize) -> Self {
        let mut set = Self::default();
        set.grow(len);
        set
    }

    /// Makes room for the indices below `len`.
    pub fn grow(&mut self, len: usize) {
        self.words.resize(len.div_ceil(64), 0);
        self.pages.resize(self.words.len().div_ceil(PAGE), false);
    }

    #[inline]
    pub fn insert(&mut self, i: usize) {
        self.words[i / 64] |= 1 << (i % 64);
        self.pages[i / (64 * PAGE)] = true;
    }

    /// Removes and visits each index, going `UP` or down. A visit may insert indices further on.
    #[inline]
    pub fn sweep<const UP: bool>(&mut self, mut visit: impl FnMut(&mut Self, usize)) {
        let order = |len: usize| (0..len).map(move |k| if UP { k } else { len - 1 - k });
        for page in order(self.pages.len()) {
            if !self.pages[page] {
                continue;
            }
            for w in order(PAGE.min(self.words.len() - PAGE * page)).map(|w| PAGE * page + w) {
                while let word @ 1.. = self.words[w] {
                    let bit = if UP { word.trailing_zeros() } else { word.ilog2() };
                    self.words[w] = word ^ (1 << bit);
                    visit(self, 64 * w + bit as usize);
                }
            }
            self.pages[page] = false;
        }
    }

    /// Moves the indices to `list`, which they replace.
    pub fn drain_into(&mut self, list: &mut Vec<usize>) {
        list.clear();
        self.sweep::<true>(|_, i| list.push(i));
    }
}

#[derive(Clone, Copy, Default)]
struct Span {
    start: u32,
    end: u32,
    limit: u32,
}

/// Sparse vectors in one buffer. One that outgrows its room moves to the end.
#[derive(Clone, Default)]
pub(super) struct Lists {
    spans: Vec<Span>,
    entries: Entries,
}

impl Lists {
    /// Becomes `count` lists with these entries, each given by its list, its index and its value.
    pub fn refill(&mut self, count: usize, entries: impl Iterator<Item = (u32, u32, f64)> + Clone) {
        self.spans.clear();
        self.spans.resize(count, Span::default());
        entries.clone().for_each(|entry| self.spans[entry.0 as usize].limit += 1);
        let mut start = 0;
        for span in &mut self.spans {
            *span = Span { start, end: start, limit: start + span.limit };
            start = span.limit;
        }
        self.entries.resize(start as usize, (0, 0.0));
        entries.for_each(|(list, index, value)| {
            let span = &mut self.spans[list as usize];
            self.entries[span.end as usize] = (index, value);
            span.end += 1;
        });
    }

    /// Adds a list after the last.
    pub fn append(&mut self, entries: impl Iterator<Item = (u32, f64)>) {
        let start = self.entries.len() as u32;
        self.entries.extend(entries);
        let end = self.entries.len() as u32;
        self.spans.push(Span { start, end, limit: end });
    }

    #[inline]
    pub fn get(&self, list: usize) -> &[(u32, f64)] {
        let Span { start, end, .. } = self.spans[list];
        &self.entries[start as usize..end as usize]
    }

    #[inline]
    pub fn get_mut(&mut self, list: usize) -> &mut [(u32, f64)] {
        let Span { start, end, .. } = self.spans[list];
        &mut self.entries[start as usize..end as usize]
    }

    #[inline]
    pub fn push(&mut self, list: usize, entry: (u32, f64)) {
        let span = &mut self.spans[list];
        if span.end == span.limit {
            let (start, len) = (self.entries.len() as u32, span.end - span.start);
            self.entries.extend_from_within(span.start as usize..span.end as usize);
            *span = Span { start, end: start + len, limit: start + 2 * len + 4 };
            self.entries.resize(span.limit as usize, (0, 0.0));
        }
        self.entries[span.end as usize] = entry;
        span.end += 1;
    }

    /// Takes the entry with this `index` out of a list, and returns its value.
    #[inline]
    pub fn remove(&mut self, list: usize, index: u32) -> Option<f64> {
        let entries = self.get_mut(list);
        let place = entries.iter().position(|entry| entry.0 == index)?;
        let value = entries[place].1;
        entries[place] = entries[entries.len() - 1];
        self.spans[list].end -= 1;
        Some(value)
    }

    pub fn clear(&mut self, list: usize) {
        self.spans[list].end = self.spans[list].start;
    }
}
