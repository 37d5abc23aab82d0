//! Escapes text from peers, files and users, so that it cannot control the terminal or log that shows it.
//!
//! A shutdown message or an interface alias can hold a line break that forges a log entry, an escape sequence that
//! drives a terminal, or a direction override that reorders what an operator reads.

use std::borrow::Cow;

/// Returns `text` as one line, with every character that a terminal would obey written as an escape.
pub fn safe(text: &str) -> Cow<'_, str> {
    if !text.chars().any(acts) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if acts(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

/// Like [`safe`], and cut to at most `width` characters, the last of which is then an ellipsis.
pub fn clipped(text: &str, width: usize) -> String {
    let text = safe(text);
    if text.chars().nth(width).is_none() {
        return text.into_owned();
    }
    text.chars().take(width.saturating_sub(1)).chain((width > 0).then_some('…')).collect()
}

/// The candidate that `word` is most likely a misspelling of, if any is close.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let score = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let slips = strsim::normalized_damerau_levenshtein(&word, &candidate);
        let shares_stem = word.len().min(candidate.len()) > 1 && strsim::jaro_winkler(&word, &candidate) > 0.85;
        if shares_stem { slips.max(0.6) } else { slips }
    };
    candidates
        .into_iter()
        .map(|candidate| (score(candidate), candidate))
        .filter(|(score, _)| *score >= 0.6)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// Whether a terminal would obey `c`: a control character, a Unicode line break or a direction control.
pub fn acts(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{061c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `word` as one word for a shell. An interface's name may hold almost anything, and root will paste the command.
pub fn shell_word(word: &str) -> String {
    let plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./@".contains(c));
    if plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn ordinary_text_in_any_script_is_untouched() {
        assert!(matches!(safe("Zürich 東京 \"IX\""), Cow::Borrowed(_)));
    }

    #[test]
    fn line_breaks_escapes_and_direction_overrides_become_visible() {
        assert_eq!(safe("a\nb\x1b[2J\u{9b}\u{202e}"), r"a\nb\u{1b}[2J\u{9b}\u{202e}");
    }

    #[test]
    fn a_misspelling_finds_its_word_and_nonsense_finds_none() {
        let keys = ["address", "asn", "neighbor", "hold-time-seconds", "import", "export"];
        assert_eq!(closest("neighbour", keys), Some("neighbor"));
        assert_eq!(closest("adress", keys), Some("address"));
        assert_eq!(closest("hold-time", keys), Some("hold-time-seconds"));
        assert_eq!(closest("as", keys), Some("asn"));
        assert_eq!(closest("colour", keys), None);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn clipped_text_is_inert_and_fits(chars: Vec<char>, width in 0usize..40) {
            let shown = clipped(&String::from_iter(chars), width);
            prop_assert!(!shown.chars().any(acts));
            prop_assert!(shown.chars().count() <= width);
        }
    }
}
