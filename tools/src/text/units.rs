//! Sizes, counts and times as people write them.
//!
//! Size suffixes mean what they mean to `dd` and `truncate`: `K` and `KiB` are 1,024, and `KB` is 1,000.

use std::time::Duration;

use indicatif::HumanCount;

const PREFIXES: [char; 5] = ['K', 'M', 'G', 'T', 'P'];

/// Reads a size such as `4096`, `64MiB`, `1.5G` or `500 MB`. A fraction of a byte is dropped.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let malformed = || "expected a size such as 4096, 64MiB or 1.5GiB".to_owned();
    let text = text.trim();
    let (number, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = unit_of(&suffix.trim_start().to_ascii_uppercase()).ok_or_else(malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.len() > 18 || (unit == 1 && !fraction.is_empty()) {
        return Err(malformed());
    }
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| malformed())?;
    digits
        .checked_mul(unit)
        .and_then(|scaled| u64::try_from(scaled / 10u128.pow(fraction.len() as u32)).ok())
        .ok_or_else(|| "the size does not fit in 64 bits".to_owned())
}

fn unit_of(suffix: &str) -> Option<u128> {
    if matches!(suffix, "" | "B") {
        return Some(1);
    }
    let power = PREFIXES.iter().position(|&prefix| suffix.starts_with(prefix))? as u32 + 1;
    match &suffix[1..] {
        "" | "I" | "IB" => Some(1024u128.pow(power)),
        "B" => Some(1000u128.pow(power)),
        _ => None,
    }
}

/// A size such as `512 B`, `4 KiB` or `1.5 GiB`.
pub(crate) fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(PREFIXES.len() as u32);
    if power == 0 {
        return format!("{bytes} B");
    }
    let (unit, prefix) = (1u64 << (10 * power), PREFIXES[power as usize - 1]);
    let decimals = usize::from(!bytes.is_multiple_of(unit));
    format!("{:.decimals$} {prefix}iB", bytes as f64 / unit as f64)
}

/// A count with its noun, such as `1 page` or `12,000 pages`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(number), if number == 1 { "" } else { "s" })
}

/// A short time such as `85 µs` or `1.2 ms`.
pub(crate) fn time(time: Duration) -> String {
    let nanos = time.as_nanos() as f64;
    let (amount, unit) = match nanos {
        ..1e3 => return format!("{nanos} ns"),
        ..1e6 => (nanos / 1e3, "µs"),
        ..1e9 => (nanos / 1e6, "ms"),
        _ => (nanos / 1e9, "s"),
    };
    let decimals = usize::from(amount < 10.0);
    format!("{amount:.decimals$} {unit}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_every_usual_spelling() {
        let cases = [
            ("4096", 4096),
            ("512B", 512),
            ("4k", 4096),
            ("64MiB", 64 << 20),
            ("64 mib", 64 << 20),
            ("1.5G", 3 << 29),
            ("500MB", 500_000_000),
            ("2Ti", 2 << 40),
        ];
        for (text, bytes) in cases {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for text in ["", "MiB", "-1", "1.5", "1,5G", "1.2.3G", "1e9", "12 parsecs", "1é", "99999999PiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn figures_are_printed_with_their_units() {
        assert_eq!([0, 1023, 4096, 3 << 29].map(size), ["0 B", "1023 B", "4 KiB", "1.5 GiB"]);
        assert_eq!([count(1, "row"), count(12_000, "row")], ["1 row", "12,000 rows"]);
        assert_eq!(
            [900, 85_000, 1_250_001].map(Duration::from_nanos).map(time),
            ["900 ns", "85 µs", "1.3 ms"]
        );
    }
}
