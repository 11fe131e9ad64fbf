//! Durations written as text, such as `"1h 30m"`.

use std::time::Duration;

const UNITS: [(&str, Duration); 7] = [
    ("ns", Duration::from_nanos(1)),
    ("us", Duration::from_micros(1)),
    ("ms", Duration::from_millis(1)),
    ("s", Duration::from_secs(1)),
    ("m", Duration::from_secs(60)),
    ("h", Duration::from_secs(3_600)),
    ("d", Duration::from_secs(86_400)),
];

pub(crate) const ALLOWED: &str =
    r#"whole numbers with units (ns, us, ms, s, m, h, d), as in "30s" or "1h 30m", or "never""#;

/// No setting is refused for being huge, so one that overflows means never.
pub(crate) fn parse(text: &str) -> Option<Duration> {
    let mut rest = text.trim();
    if rest == "never" {
        return Some(Duration::MAX);
    }
    let mut nanos = 0_u128;
    loop {
        let (digits, tail) = split_while(rest, char::is_ascii_digit)?;
        let (unit, tail) = split_while(tail, char::is_ascii_alphabetic)?;
        let (_, unit) = UNITS.iter().find(|(name, _)| *name == unit)?;
        let count = digits.parse().unwrap_or(u128::MAX);
        nanos = nanos.saturating_add(unit.as_nanos().saturating_mul(count));
        if tail.is_empty() {
            let (seconds, nanos) = (nanos / 1_000_000_000, (nanos % 1_000_000_000) as u32);
            return Some(seconds.try_into().map_or(Duration::MAX, |s| Duration::new(s, nanos)));
        }
        rest = tail;
    }
}

/// The leading characters that match, if there are any, and what follows them and their spaces.
fn split_while(text: &str, matches: fn(&char) -> bool) -> Option<(&str, &str)> {
    let (head, tail) = text.split_at(text.find(|c| !matches(&c)).unwrap_or(text.len()));
    (!head.is_empty()).then(|| (head, tail.trim_start()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_a_duration_add_up() {
        assert_eq!(parse("0s"), Some(Duration::ZERO));
        assert_eq!(parse("1h30m"), Some(Duration::from_secs(5_400)));
        assert_eq!(parse(" 2 d 1s "), Some(Duration::from_secs(172_801)));
        assert_eq!(parse("1001ms 2us 3ns"), Some(Duration::new(1, 1_002_003)));
    }

    #[test]
    fn a_duration_too_long_to_hold_means_never() {
        for text in ["never", "18446744073709551616s", &format!("{}d 1s", "9".repeat(60))] {
            assert_eq!(parse(text), Some(Duration::MAX), "{text}");
        }
    }

    #[test]
    fn text_that_would_need_a_guess_is_refused() {
        for text in ["", " ", "30", "s", "1.5s", "-1s", "5M", "1h 30", "30 secs", "1µs", "1s,"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
