//! The difference between two forms of a route's attributes, from which one can be rebuilt given the other.
//!
//! A difference is a list of one-byte operations on the form that is kept: copy its next bytes, skip them, or put in
//! the bytes that follow the operation. Each has a count of 1 to 64 in its low bits. Undoing an ordinary import
//! policy takes about ten bytes.

use crate::wire::attrs::{Attribute, Attrs, code};

const END: u8 = 0;
const COPY: u8 = 1 << 6;
const SKIP: u8 = 2 << 6;
const INSERT: u8 = 3 << 6;
const COUNT: u8 = (1 << 6) - 1;

struct Writer<'a> {
    out: &'a mut Vec<u8>,
    /// Where the last operation is in `out`.
    last: Option<usize>,
}

impl Writer<'_> {
    /// Adds an operation on `bytes`, as part of the last one if that is of its kind.
    #[inline]
    fn push(&mut self, kind: u8, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let open = self.last.filter(|&at| self.out[at] & !COUNT == kind && self.out[at] & COUNT < COUNT);
            let room = open.map_or(COUNT + 1, |at| COUNT - (self.out[at] & COUNT));
            let now;
            (now, bytes) = bytes.split_at(bytes.len().min(room.into()));
            match open {
                Some(at) => self.out[at] += now.len() as u8,
                None => {
                    self.last = Some(self.out.len());
                    self.out.push(kind | (now.len() - 1) as u8);
                }
            }
            if kind == INSERT {
                self.out.extend_from_slice(now);
            }
        }
    }

    /// Turns `from` into `to`, copying what they share at their starts and ends.
    fn replace(&mut self, from: &[u8], to: &[u8]) {
        let start = from.iter().zip(to).take_while(|(a, b)| a == b).count();
        let end = from[start..].iter().rev().zip(to[start..].iter().rev()).take_while(|(a, b)| a == b).count();
        self.push(COPY, &from[..start]);
        self.push(SKIP, &from[start..from.len() - end]);
        self.push(INSERT, &to[start..to.len() - end]);
        self.push(COPY, &from[from.len() - end..]);
    }

    /// Turns a list into the one that policy made it from, by removing items and adding others at the end.
    fn replace_items(&mut self, mut from: &[u8], to: &[u8], size: usize) {
        for item in to.chunks(size) {
            let rest = from.strip_prefix(item);
            self.push(if rest.is_some() { COPY } else { INSERT }, item);
            from = rest.unwrap_or(from);
        }
        self.push(SKIP, from);
    }
}

/// Takes the first attribute off `bytes` if its code is `wanted`, and returns the code, the header and the value.
#[inline]
fn take<'a>(bytes: &mut &'a [u8], wanted: impl Fn(u8) -> bool) -> Option<(u8, &'a [u8], &'a [u8])> {
    let (Attribute { code, value, .. }, rest) = Attribute::split(bytes).filter(|(first, _)| wanted(first.code))?;
    let header = &bytes[..bytes.len() - rest.len() - value.len()];
    *bytes = rest;
    Some((code, header, value))
}

/// Appends to `out` the difference that turns `kept` into `other`.
pub(super) fn write(Attrs(mut kept): Attrs<'_>, Attrs(mut other): Attrs<'_>, out: &mut Vec<u8>) {
    let mut writer = Writer { out, last: None };
    while let Some((code, header, value)) = take(&mut other, |_| true) {
        while let Some((_, header, value)) = take(&mut kept, |earlier| earlier < code) {
            [header, value].into_iter().for_each(|part| writer.push(SKIP, part));
        }
        let (_, kept_header, kept_value) = take(&mut kept, |same| same == code).unwrap_or_default();
        if (kept_header, kept_value) == (header, value) {
            [header, value].into_iter().for_each(|part| writer.push(COPY, part));
            continue;
        }
        writer.replace(kept_header, header);
        match code {
            code::COMMUNITIES => writer.replace_items(kept_value, value, 4),
            code::EXTENDED_COMMUNITIES => writer.replace_items(kept_value, value, 8),
            code::LARGE_COMMUNITIES => writer.replace_items(kept_value, value, 12),
            _ => writer.replace(kept_value, value),
        }
    }
    writer.push(INSERT, other);
    out.push(END);
}

/// How many of `bytes` the difference at their start takes.
pub(super) fn length(bytes: &[u8]) -> usize {
    let mut at = 0;
    while bytes[at] != END {
        at += 1 + if bytes[at] & !COUNT == INSERT { usize::from(bytes[at] & COUNT) + 1 } else { 0 };
    }
    at + 1
}

/// The pieces of the form that `difference` makes of `kept`, in order. Anything may follow the difference's end.
pub(super) fn apply<'a>(Attrs(mut kept): Attrs<'a>, mut difference: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    std::iter::from_fn(move || {
        loop {
            let operation = *difference.split_off_first()?;
            let count = usize::from(operation & COUNT) + 1;
            match operation & !COUNT {
                COPY => return kept.split_off(..count),
                SKIP => _ = kept.split_off(..count),
                INSERT => return difference.split_off(..count),
                _ => difference = &[],
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use peregrine_common::Asn;

    use super::*;
    use crate::wire::attrs::{AttrsBuf, Origin};

    fn difference(kept: &AttrsBuf, other: &AttrsBuf) -> Vec<u8> {
        let mut out = Vec::new();
        write(kept.view(), other.view(), &mut out);
        out
    }

    fn edit(random: &mut Rng, attrs: &mut AttrsBuf) {
        let code = [1, 2, 4, 5, 8, 16, 32, 200][random.usize(..8)];
        match random.u8(..4) {
            0 => attrs.remove(code),
            1 => attrs.set(code, &Vec::from_iter((0..random.usize(..400)).map(|_| random.u8(..3)))),
            2 => attrs.add_item(code, [random.u8(..); 4]),
            _ => attrs.retain_items::<4>(code, |item| item[0] != 1),
        }
    }

    #[test]
    fn any_attributes_are_rebuilt_exactly_from_any_others() {
        let (mut random, mut kept) = (Rng::with_seed(11), AttrsBuf::default());
        for _ in 0..3000 {
            let other = kept.clone();
            (0..random.u8(..4)).for_each(|_| edit(&mut random, &mut kept));
            let followed = [difference(&kept, &other), vec![COPY; 3]].concat();
            assert_eq!(Vec::from_iter(apply(kept.view(), &followed)).concat(), other.view().0);
            assert_eq!(length(&followed), followed.len() - 3);
        }
    }

    #[test]
    fn undoing_a_transit_filter_takes_a_few_bytes_however_many_communities_there_are() {
        let mut received = AttrsBuf::new(Origin::Igp, &[1, 2, 3, 4].map(Asn));
        (0..30).for_each(|community| received.add_community(community));
        let mut imported = received.clone();
        imported.retain_items(code::COMMUNITIES, |&community| community != [0, 0, 0, 3]);
        [100, 101].into_iter().for_each(|community| imported.add_community(community));
        imported.set_number(code::LOCAL_PREF, 80);
        assert!(difference(&imported, &received).len() <= 16, "{:?}", difference(&imported, &received));
    }
}
