//! Suggests the intended word for a mistyped one.

/// Pairs of words, or stems of words, with opposite meanings.
const OPPOSITES: [[&str; 2]; 15] = [
    ["min", "max"],
    ["on", "off"],
    ["low", "high"],
    ["any", "all"],
    ["while", "unless"],
    ["while", "until"],
    ["input", "output"],
    ["rising", "falling"],
    ["enable", "disable"],
    ["start", "stop"],
    ["open", "clos"],
    ["up", "down"],
    ["left", "right"],
    ["forward", "reverse"],
    ["fwd", "rev"],
];

/// Words that negate the rest of a name, as in `no_verify`, `unsafe` and `only_while_not`.
const NEGATIONS: [&str; 11] = [
    "no", "not", "non", "never", "dont", "skip", "ignore", "disable", "without", "un", "in",
];

/// The known word nearest to a mistyped one, if any is near. A word with the opposite meaning, such
/// as `max_on` for `min_on`, is never suggested: a user who took the hint would get what they meant
/// to avoid.
pub(crate) fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.chars().take(64).collect::<String>().to_lowercase();
    known
        .into_iter()
        .map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name))
        .filter(|&(score, name)| score > min_score(&word, name))
        .reduce(|best, next| if next.0 > best.0 { next } else { best })
        .map(|(_, name)| name)
        .filter(|name| !are_opposed(&word, &name.to_lowercase()))
}

/// The similarity that a suggestion needs. A few letters match many long names by chance, so a much
/// longer name needs a closer match.
fn min_score(word: &str, name: &str) -> f64 {
    if name.len() > 2 * word.len() {
        0.8
    } else {
        0.7
    }
}

fn are_opposed(one: &str, other: &str) -> bool {
    let opposes = |one: &str, other: &str| {
        let swapped = |&[this, that]: &[&str; 2]| {
            one.contains(this) && other.contains(that) && !one.contains(that)
        };
        OPPOSITES.iter().any(swapped) || NEGATIONS.iter().any(|not| negates(one, not, other))
    };
    opposes(one, other) || opposes(other, one)
}

/// Whether `text` has `negation` and `plain` does not: as a word, or joined to the start of
/// `plain`.
fn negates(text: &str, negation: &str, plain: &str) -> bool {
    let has_word = |text: &str| text.split(['_', '-']).any(|word| word == negation);
    let stem: String = plain.chars().take(4).collect();
    let joined = text.strip_prefix(negation);
    has_word(text) && !has_word(plain) || joined.is_some_and(|rest| rest.starts_with(&stem))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KNOWN: [&str; 12] = [
        "max_on",
        "min_off",
        "active_low",
        "only_while",
        "only_while_any",
        "verify",
        "safe",
        "lock_memory",
        "direction",
        "initial",
        "valve_open",
        "in1",
    ];

    #[test]
    fn a_typo_gets_the_word_that_was_meant() {
        for (typed, meant) in [
            ("maxon", "max_on"),
            ("MAX-ON", "max_on"),
            ("max_on_time", "max_on"),
            ("min_of", "min_off"),
            ("active_lo", "active_low"),
            ("only_whil", "only_while"),
            ("directoin", "direction"),
            ("inital", "initial"),
            ("valve_opne", "valve_open"),
            ("in11", "in1"),
        ] {
            assert_eq!(nearest(typed, KNOWN), Some(meant), "{typed}");
        }
    }

    #[test]
    fn a_short_word_gets_a_long_one_only_if_it_begins_it() {
        assert_eq!(nearest("desc", ["description"]), Some("description"));
        assert_eq!(nearest("rest", ["description"]), None);
    }

    #[test]
    fn no_word_gets_its_opposite() {
        let typed = "min_on minon MinOn minimum_on max_off active_high inactive_low only_while_not \
                     only_unless not_while only_until no_verify noverify \
                     skip_verify unsafe unlock_memory valve_closed";
        for typed in typed.split_whitespace() {
            assert_eq!(nearest(typed, KNOWN), None, "{typed}");
        }
        assert_eq!(nearest("only_while_all", ["only_while_any"]), None);
        assert_eq!(nearest("min_on", ["max_on"]), None);
    }
}
