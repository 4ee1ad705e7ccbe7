//! Text for people and scripts: sizes, counts, times, JSON, and bytes that are safe to show on a terminal.

pub(crate) mod escape;
pub(crate) mod json;
pub(crate) mod timestamp;
pub(crate) mod units;

use self::escape::Escaped;

/// The keys from `from` up to `to`, in full.
pub(crate) fn key_range(from: &[u8], to: Option<&[u8]>) -> String {
    format!(
        "from \"{}\" {}",
        Escaped(from),
        to.map_or("to the end".into(), |to| format!("up to \"{}\"", Escaped(to)))
    )
}

/// One line for each range.
pub(crate) fn lost_lines(ranges: &[mendb::LostRange]) -> impl Iterator<Item = String> {
    let line = |range: &mendb::LostRange| {
        format!(
            "lost: table \"{}\", keys {}",
            Escaped(range.table.as_bytes()),
            key_range(&range.from, range.to.as_deref())
        )
    };
    ranges.iter().map(line)
}

/// Such as `3 checksum, 1 stale`. Counts of zero are left out.
pub(crate) fn tally(counts: &[(impl std::fmt::Display, u64)]) -> String {
    let items = counts.iter().filter(|(_, count)| *count > 0).map(|(name, count)| format!("{count} {name}"));
    let items = Vec::from_iter(items);
    if items.is_empty() { "none".into() } else { items.join(", ") }
}
