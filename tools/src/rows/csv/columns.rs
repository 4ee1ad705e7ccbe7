//! Decides from the first row whether it is a header, and which columns hold the key and the value.
//!
//! | First row                          | Header?                            | Columns            |
//! |------------------------------------|------------------------------------|--------------------|
//! | names the key and the value column | yes, unless `--no-header`          | those              |
//! | anything else, with two columns    | `--header` or `--no-header` says   | first, then second |
//! | anything else, with more           | the same, or yes if one is named   | the options say    |

use crate::rows::{Problem, ReadOptions};
use crate::text::escape::quoted;

#[derive(Clone, Copy)]
pub(super) struct Column {
    pub(super) index: usize,
    /// Its name ends in `_base64`.
    pub(super) base64: bool,
}

pub(super) struct Columns {
    pub(super) key: Column,
    pub(super) value: Column,
    pub(super) count: usize,
    pub(super) header: bool,
}

/// The key or the value, and the column that the user chose for it.
type Wanted<'a> = (&'static str, Option<&'a str>);

fn wanted(options: &ReadOptions) -> [Wanted<'_>; 2] {
    [("key", options.key_column.as_deref()), ("value", options.value_column.as_deref())]
}

impl Columns {
    /// Whether `cells` is plainly a header: it has the name of each column that is not chosen by number.
    pub(super) fn are_named(cells: &[&[u8]], options: &ReadOptions) -> bool {
        let names = wanted(options).map(|(part, chosen)| chosen.unwrap_or(part));
        let mut names = names.into_iter().filter(|name| name.parse::<usize>().is_err()).peekable();
        !options.no_header && names.peek().is_some() && names.all(|name| !named(cells, name).is_empty())
    }

    pub(super) fn choose(cells: &[&[u8]], separator: u8, options: &ReadOptions) -> Result<Self, Problem> {
        let row = quoted(
            &cells.iter().map(|cell| &cell[..cell.len().min(64)]).collect::<Vec<_>>().join(&separator),
        );
        let wanted = wanted(options);
        if cells.len() == 1 && wanted.iter().any(|(_, chosen)| chosen.is_none()) {
            return Err(Problem::OneColumn(row));
        }
        let any_name =
            wanted.iter().any(|(_, chosen)| chosen.is_some_and(|name| name.parse::<usize>().is_err()));
        let header = !options.no_header && (options.header || any_name || Self::are_named(cells, options));
        let [key, value] = wanted.map(|wanted| find(cells, header, wanted, &row));
        // A separator at the end of every line makes a last column with nothing in it.
        let used = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1).max(2);
        let (key, value) = match (key?, value?) {
            (Some(key), Some(value)) => (key, value),
            (Some(key @ 0..2), None) if used == 2 => (key, 1 - key),
            (None, Some(value @ 0..2)) if used == 2 => (1 - value, value),
            (None, None) if used == 2 => (0, 1),
            _ => return Err(Problem::AmbiguousColumns { row, columns: cells.len() }),
        };
        if !header && !options.no_header {
            return Err(Problem::AmbiguousHeader(row));
        }
        if used > 2 && wanted.iter().all(|(_, chosen)| chosen.is_none()) {
            tracing::warn!("the header has columns besides the key and the value; they are not loaded");
        }
        if header && [key, value].iter().any(|&index| cells[index].trim_ascii() != cells[index]) {
            tracing::warn!("the header has spaces around its names; spaces around keys and values are kept");
        }
        let column =
            |index: usize| Column { index, base64: header && folded(cells[index]).ends_with("_base64") };
        Ok(Self { key: column(key), value: column(value), count: cells.len(), header })
    }
}

/// The column that the user chose, or else the one with the default name, if there is one.
fn find(
    cells: &[&[u8]],
    header: bool,
    (part, chosen): Wanted<'_>,
    row: &str,
) -> Result<Option<usize>, Problem> {
    let name = chosen.unwrap_or(part);
    let matches = if header { named(cells, name) } else { Vec::new() };
    match (name.parse::<usize>(), &matches[..]) {
        (Ok(number), _) if (1..=cells.len()).contains(&number) => Ok(Some(number - 1)),
        (_, &[index]) => Ok(Some(index)),
        (_, []) if chosen.is_none() => Ok(None),
        (_, []) => Err(Problem::NoSuchColumn { part, name: quoted(name.as_bytes()), row: row.to_owned() }),
        _ => Err(Problem::RepeatedColumn { part, name: quoted(name.as_bytes()) }),
    }
}

/// The columns called `name` or `name_base64`, in any letter case.
fn named(cells: &[&[u8]], name: &str) -> Vec<usize> {
    let name = folded(name.as_bytes());
    (0..cells.len())
        .filter(|&index| matches!(folded(cells[index]).strip_prefix(&name), Some("" | "_base64")))
        .collect()
}

fn folded(name: &[u8]) -> String {
    String::from_utf8_lossy(name).trim().to_lowercase()
}
