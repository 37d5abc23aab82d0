//! AS-path patterns: regular expressions whose letters are whole AS numbers.
//!
//! A pattern compiles to a position (Glushkov) automaton whose state is one machine word, so matching is linear in
//! the path whatever a neighbour sends, and no path is ever turned into text. `^` and `$` are ordinary terms that
//! match a mark before the first hop and after the last.

use std::iter::Peekable;
use std::ops::RangeInclusive;
use std::str::{Chars, FromStr};

use crate::Asn;

/// A set of terms, by their index.
type Terms = u128;

const MAX_TERMS: usize = Terms::BITS as usize;
const MAX_DEPTH: usize = 16;
/// The most [`AsPathPattern::weight`] in one pattern, and in all those of a configuration.
pub(super) const MAX_WEIGHT: usize = 2_000_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AsPathPattern {
    terms: Vec<Term>,
    /// For each term, those that may come next.
    follow: Vec<Terms>,
    whole: Fragment,
    kinds: Kinds,
}

/// The terms of each kind that a match can handle all at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Kinds {
    start: Terms,
    end: Terms,
    /// Terms that fit any AS, and those that list some.
    any: Terms,
    listed: Terms,
    /// Terms that only the very next one can follow.
    chained: Terms,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Term {
    Start,
    End,
    Hop { ranges: Vec<RangeInclusive<u32>>, negated: bool },
}

/// A part of a pattern: the terms that can begin and end it, and whether it can match nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Fragment {
    first: Terms,
    last: Terms,
    optional: bool,
}

const NOTHING: Fragment = Fragment { first: 0, last: 0, optional: true };

#[inline]
fn indices(mut terms: Terms) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (terms != 0).then(|| terms.trailing_zeros() as usize)?;
        terms &= terms - 1;
        Some(index)
    })
}

impl AsPathPattern {
    /// Whether the pattern matches anywhere in a path. Each hop is one AS, or the members of a set, of which any one
    /// may match.
    pub fn matches<'a>(&self, hops: impl Iterator<Item = &'a [[u8; 4]]>) -> bool {
        let (Kinds { start, end, any, listed, chained }, whole) = (self.kinds, self.whole);
        let mut next = 0;
        // Takes one step with the terms that fit `always`, or that list one of `members`.
        let mut ends = |always: Terms, members: &[[u8; 4]]| {
            let due = next | whole.first;
            let fitting = indices(due & listed).filter(|&at| members.iter().any(|&asn| self.terms[at].fits(asn)));
            let reached = fitting.fold(due & always, |reached, at| reached | 1 << at);
            next = indices(reached & !chained).fold((reached & chained) << 1, |next, at| next | self.follow[at]);
            reached & whole.last != 0
        };
        whole.optional
            || ends(start, &[])
            || hops.into_iter().any(|members| ends(if members.is_empty() { 0 } else { any }, members))
            || ends(end, &[])
    }

    fn kinds(&self) -> Kinds {
        let mut kinds = Kinds::default();
        for (at, term) in self.terms.iter().enumerate() {
            let bit: Terms = 1 << at;
            *match term {
                Term::Start => &mut kinds.start,
                Term::End => &mut kinds.end,
                Term::Hop { ranges, negated: true } if ranges.is_empty() => &mut kinds.any,
                Term::Hop { .. } => &mut kinds.listed,
            } |= bit;
            kinds.chained |= if self.follow[at] == bit << 1 { bit } else { 0 };
        }
        kinds
    }

    /// The memory that it takes, in terms. Each repeat is a term, and so is every eighth number in a list.
    pub(super) fn weight(&self) -> usize {
        self.terms.iter().map(|term| if let Term::Hop { ranges, .. } = term { 1 + ranges.len() / 8 } else { 1 }).sum()
    }

    fn term(&mut self, term: Term) -> Result<Fragment, String> {
        if self.terms.len() == MAX_TERMS {
            return Err(format!("it has more than {MAX_TERMS} terms. A list such as [64500 64501] counts as one"));
        }
        let only = 1 << self.terms.len();
        self.terms.push(term);
        if self.weight() > MAX_WEIGHT {
            return Err("its lists are too long. An AS set can hold them".into());
        }
        self.follow.push(0);
        Ok(Fragment { first: only, last: only, optional: false })
    }

    fn join(&mut self, a: Fragment, b: Fragment) -> Fragment {
        indices(a.last).for_each(|at| self.follow[at] |= b.first);
        Fragment {
            first: a.first | if a.optional { b.first } else { 0 },
            last: b.last | if b.optional { a.last } else { 0 },
            optional: a.optional && b.optional,
        }
    }
}

impl Term {
    #[inline]
    fn fits(&self, asn: [u8; 4]) -> bool {
        let Term::Hop { ranges, negated } = self else { return false };
        ranges.iter().any(|range| range.contains(&u32::from_be_bytes(asn))) != *negated
    }
}

impl FromStr for AsPathPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<AsPathPattern, String> {
        let mut parser = Parser { rest: text.chars().peekable(), pattern: AsPathPattern::default() };
        let whole = parser.alternatives(0).and_then(|whole| match parser.peek() {
            None => Ok(whole),
            Some(_) => Err("a `)` has no `(`".into()),
        });
        let whole = whole.map_err(|cause| format!("{text:?} is not an AS-path pattern: {cause}"))?;
        Ok(AsPathPattern { whole, kinds: parser.pattern.kinds(), ..parser.pattern })
    }
}

struct Parser<'a> {
    rest: Peekable<Chars<'a>>,
    pattern: AsPathPattern,
}

impl Parser<'_> {
    /// The next character that is not a separator. `_` is one, as on other routers.
    fn peek(&mut self) -> Option<char> {
        while self.rest.next_if(|&c| c.is_whitespace() || c == '_' || c == ',').is_some() {}
        self.rest.peek().copied()
    }

    fn take(&mut self, wanted: char) -> bool {
        self.peek();
        self.rest.next_if_eq(&wanted).is_some()
    }

    fn word(&mut self, part: impl Fn(char) -> bool) -> String {
        std::iter::from_fn(|| self.rest.next_if(|&c| part(c))).collect()
    }

    fn alternatives(&mut self, depth: usize) -> Result<Fragment, String> {
        let mut all = self.sequence(depth)?;
        while self.take('|') {
            let Fragment { first, last, optional } = self.sequence(depth)?;
            all = Fragment { first: all.first | first, last: all.last | last, optional: all.optional || optional };
        }
        Ok(all)
    }

    fn sequence(&mut self, depth: usize) -> Result<Fragment, String> {
        let mut all = NOTHING;
        while !matches!(self.peek(), None | Some('|' | ')')) {
            let next = self.repeated(depth)?;
            all = self.pattern.join(all, next);
        }
        if all == NOTHING { Err("a part of it is empty. `^$` matches the empty path".into()) } else { Ok(all) }
    }

    fn repeated(&mut self, depth: usize) -> Result<Fragment, String> {
        let start = self.rest.clone();
        let mut copy = self.atom(depth)?;
        let (least, most) = self.count()?;
        let end = self.rest.clone();
        let copies = most.unwrap_or(least.max(1));
        let mut all = NOTHING;
        for index in 0..copies {
            // Each repeat needs terms of its own, so its text is read again.
            if index > 0 {
                self.rest = start.clone();
                copy = self.atom(depth)?;
            }
            if most.is_none() && index + 1 == copies {
                self.pattern.join(copy, copy);
            }
            all = self.pattern.join(all, Fragment { optional: copy.optional || index >= least, ..copy });
        }
        self.rest = end;
        Ok(all)
    }

    /// The fewest and the most repeats. The sign must touch its term, so that BIRD's `64500 *` is not misread.
    fn count(&mut self) -> Result<(usize, Option<usize>), String> {
        match self.rest.next_if(|c| "*+?{".contains(*c)) {
            None => Ok((1, Some(1))),
            Some('*') => Ok((0, None)),
            Some('+') => Ok((1, None)),
            Some('?') => Ok((0, Some(1))),
            Some(_) => {
                let inside = self.word(|c| c != '}').replace(' ', "");
                let (least, most) = inside.split_once(',').unwrap_or((&inside, &inside));
                match (least.parse(), most.parse(), self.take('}')) {
                    (Ok(least), Ok(most), true) if least <= most && most > 0 => Ok((least, Some(most))),
                    (Ok(least), Err(_), true) if most.is_empty() => Ok((least, None)),
                    _ => Err("a count is written {2}, {2,5} or {2,}".into()),
                }
            }
        }
    }

    fn atom(&mut self, depth: usize) -> Result<Fragment, String> {
        let term = if self.take('(') {
            if depth == MAX_DEPTH {
                return Err(format!("its brackets are more than {MAX_DEPTH} deep"));
            }
            let inside = self.alternatives(depth + 1)?;
            return if self.take(')') { Ok(inside) } else { Err("a `(` has no `)`".into()) };
        } else if self.take('^') {
            Term::Start
        } else if self.take('$') {
            Term::End
        } else if self.take('.') {
            Term::Hop { ranges: Vec::new(), negated: true }
        } else if self.take('[') {
            let negated = self.take('^');
            let mut ranges = vec![self.range()?];
            while !self.take(']') {
                ranges.push(self.range()?);
            }
            Term::Hop { ranges, negated }
        } else {
            Term::Hop { ranges: vec![self.range()?], negated: false }
        };
        self.pattern.term(term)
    }

    fn range(&mut self) -> Result<RangeInclusive<u32>, String> {
        const WHOLE: &str = "terms are whole AS numbers, not digits: `.` is any AS and `64500-64510` a range";
        let next = self.peek().ok_or("a `[` has no `]`")?;
        let word = self.word(|c| c.is_ascii_alphanumeric() || c == '.' || c == '-');
        if word.is_empty() {
            return Err(format!("{next:?} is out of place. `.*` stands for any number of ASes"));
        }
        let (low, high) = word.split_once('-').unwrap_or((&word, &word));
        match (low.parse(), high.parse()) {
            // These are the signs of a pattern over digits, such as `[0-9]+` or `6451[2-9]`.
            _ if self.rest.peek() == Some(&'[') => Err(WHOLE.into()),
            (Ok(Asn(low)), Ok(Asn(high))) if low < high && high <= 9 => Err(WHOLE.into()),
            (Ok(Asn(low)), Ok(Asn(high))) if low <= high => Ok(low..=high),
            _ => Err(format!("{word:?} is not an AS number or a range, and {WHOLE}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, path: &[u32]) -> bool {
        let hops: Vec<_> = path.iter().map(|asn| [asn.to_be_bytes()]).collect();
        pattern.parse::<AsPathPattern>().unwrap().matches(hops.iter().map(|hop| &hop[..]))
    }

    #[test]
    fn patterns_match_as_they_do_on_other_routers() {
        let cases: [(&str, &[u32], &[u32]); 13] = [
            ("^$", &[], &[1]),
            ("_100_", &[1, 100, 2], &[1, 1000, 2]),
            ("100", &[100], &[2100]),
            ("^100_", &[100, 1], &[1, 100]),
            ("_AS1.10$", &[1, 65546], &[65546, 1]),
            ("^100(_100)*$", &[100, 100, 100], &[100, 100, 1]),
            ("^100 .* 300$", &[100, 300], &[100, 300, 1]),
            ("^100 .+ 300$", &[100, 1, 2, 300], &[100, 300]),
            ("^(100|200) 300?$", &[200], &[200, 300, 300]),
            ("[64512-65534, 23456]", &[1, 65000], &[1, 65535]),
            ("^[^100 200]", &[300, 100], &[200, 300]),
            (".{3,}", &[1, 2, 3], &[1, 2]),
            ("^(1 2){1,2}$|^9$", &[1, 2, 1, 2], &[1, 2, 1, 2, 1, 2]),
        ];
        for (pattern, yes, no) in cases {
            assert!(matches(pattern, yes) && !matches(pattern, no), "{pattern}");
        }
        assert!(matches(".*", &[]));
    }

    #[test]
    fn another_routers_syntax_is_refused_and_not_misread() {
        for pattern in ["^100_[0-9]+$", "6451[2-9]", "6451.", "[= * 100 =]", "100 *", "100.*", "", "()", "\\d+"] {
            assert!(pattern.parse::<AsPathPattern>().is_err(), "{pattern}");
        }
    }

    #[test]
    fn no_pattern_or_path_takes_long() {
        for pattern in [".{129}", "((.{99}){99}){99}", ".{99999999999,}", &"(".repeat(100_000)] {
            assert!(pattern.parse::<AsPathPattern>().is_err());
        }
        assert!(!matches("^((.*)*)* 2$", &[1; 10_000]));
    }

    /// A random pattern, and a function from where its match may start in a path to where it may end.
    type Model = Box<dyn Fn(&[u32], usize) -> Vec<usize>>;

    fn random_pattern(random: &mut fastrand::Rng, depth: u8) -> (String, Model) {
        if depth == 0 {
            let asn = random.u32(1..4);
            let step = move |path: &[u32], at: usize| Vec::from_iter((path.get(at) == Some(&asn)).then_some(at + 1));
            return (asn.to_string(), Box::new(step));
        }
        let ((a, first), (b, second)) = (random_pattern(random, depth - 1), random_pattern(random, depth - 1));
        let (least, most) = (random.usize(0..3), random.usize(2..4));
        let repeat = move |first: Model, most: usize| -> Model {
            Box::new(move |path, at| {
                let mut rounds = vec![vec![at]];
                for round in 0..most {
                    let ends: std::collections::BTreeSet<_> =
                        rounds[round].iter().flat_map(|&at| first(path, at)).collect();
                    rounds.push(ends.into_iter().collect());
                }
                rounds[least..].concat()
            })
        };
        match random.u8(0..4) {
            0 => (format!("({a}|{b})"), Box::new(move |path, at| [first(path, at), second(path, at)].concat())),
            1 => (
                format!("({a} {b})"),
                Box::new(move |path, at| first(path, at).into_iter().flat_map(|at| second(path, at)).collect()),
            ),
            2 => (format!("({a}{{{least},{most}}})"), repeat(first, most)),
            _ => (format!("({a}{{{least},}})"), repeat(first, 8)),
        }
    }

    #[test]
    fn random_patterns_agree_with_a_plain_search() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..300 {
            let (pattern, ends) = random_pattern(&mut random, 3);
            for _ in 0..20 {
                let path: Vec<u32> = (0..random.usize(0..7)).map(|_| random.u32(1..4)).collect();
                let expected = ends(&path, 0).contains(&path.len());
                assert_eq!(matches(&format!("^{pattern}$"), &path), expected, "{pattern} on {path:?}");
            }
        }
    }
}
