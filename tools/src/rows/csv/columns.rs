//! Decides from the first row whether it is a header, and which columns hold the key and the value.
//!
//! | First row                          | Header?                            | Columns            |
//! |------------------------------------|------------------------------------|--------------------|
//! | names the key and the value column | yes, unless `--no-header`          | those              |
//! | anything else, with two columns    | `--header` or `--no-header` says   | first, then second |
//! | anything else, with more           | the same, or yes if one is named   | the options say    |
//!
//! With `--whole-row` only the key is looked for, and its column must be named or chosen.

use super::whole_row::Fields;
use crate::rows::{Problem, ReadOptions};
use crate::text::escape::quoted;

#[derive(Clone, Copy)]
pub(super) struct Column {
    pub(super) index: usize,
    /// Its name ends in `_base64`.
    pub(super) base64: bool,
}

/// Where a row's value comes from.
pub(super) enum ValueSource {
    Column(Column),
    WholeRow(Fields),
}

pub(super) struct Columns {
    pub(super) key: Column,
    pub(super) value: ValueSource,
    pub(super) count: usize,
    pub(super) header: bool,
}

/// A column to find.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    /// "key" or "value", which is also the column's default name.
    part: &'static str,
    /// The name or number that the user gave.
    chosen: Option<&'a str>,
}

impl<'a> Wanted<'a> {
    /// The key, and then the value unless that is the whole row.
    fn all(options: &'a ReadOptions) -> Vec<Self> {
        let mut wanted = vec![Wanted { part: "key", chosen: options.key_column.as_deref() }];
        if !options.whole_row {
            wanted.push(Wanted { part: "value", chosen: options.value_column.as_deref() });
        }
        wanted
    }

    fn name(self) -> &'a str {
        self.chosen.unwrap_or(self.part)
    }

    fn number(self) -> Option<usize> {
        self.name().parse().ok()
    }
}

impl Columns {
    /// Whether `cells` is plainly a header: it has the name of each column that is not chosen by number.
    pub(super) fn are_named(cells: &[&[u8]], options: &ReadOptions) -> bool {
        let mut by_name = Wanted::all(options);
        by_name.retain(|wanted| wanted.number().is_none());
        !options.no_header
            && !by_name.is_empty()
            && by_name.iter().all(|wanted| !named(cells, wanted.name()).is_empty())
    }

    pub(super) fn choose(cells: &[&[u8]], separator: u8, options: &ReadOptions) -> Result<Self, Problem> {
        let shown: Vec<_> = cells.iter().map(|cell| &cell[..cell.len().min(64)]).collect();
        let any_name =
            Wanted::all(options).iter().any(|wanted| wanted.chosen.is_some() && wanted.number().is_none());
        let first = FirstRow {
            cells,
            is_header: !options.no_header && (options.header || any_name || Self::are_named(cells, options)),
            shown: quoted(&shown.join(&separator)),
        };
        let (key, value) = match Wanted::all(options)[..] {
            [key, value] => {
                let [key, value] = first.find_pair(key, value)?;
                (key, ValueSource::Column(value))
            }
            ref only_key => {
                let key = first.find(only_key[0])?.ok_or_else(|| first.no_such_column(only_key[0]))?;
                let fields =
                    if first.is_header { Fields::named(cells)? } else { Fields::numbered(cells.len()) };
                (first.column(key), ValueSource::WholeRow(fields))
            }
        };
        if !first.is_header && !options.no_header {
            return Err(Problem::AmbiguousHeader(first.shown));
        }
        Ok(Self { key, value, count: cells.len(), header: first.is_header })
    }
}

struct FirstRow<'a> {
    cells: &'a [&'a [u8]],
    is_header: bool,
    /// For messages.
    shown: String,
}

impl FirstRow<'_> {
    /// The key's column and the value's. Of only two columns, one that is not named is the other one.
    fn find_pair(&self, key: Wanted<'_>, value: Wanted<'_>) -> Result<[Column; 2], Problem> {
        if self.cells.len() == 1 && (key.chosen.is_none() || value.chosen.is_none()) {
            return Err(Problem::OneColumn(self.shown.clone()));
        }
        // A separator at the end of every line makes a last column with nothing in it.
        let used = self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1).max(2);
        let indexes = match (self.find(key)?, self.find(value)?) {
            (Some(key), Some(value)) => [key, value],
            (Some(key @ 0..2), None) if used == 2 => [key, 1 - key],
            (None, Some(value @ 0..2)) if used == 2 => [1 - value, value],
            (None, None) if used == 2 => [0, 1],
            _ => {
                return Err(Problem::AmbiguousColumns { row: self.shown.clone(), columns: self.cells.len() });
            }
        };
        if used > 2 && key.chosen.is_none() && value.chosen.is_none() {
            tracing::warn!("the header has columns besides the key and the value; they are not loaded");
        }
        if self.is_header && indexes.iter().any(|&index| self.cells[index].trim_ascii() != self.cells[index])
        {
            tracing::warn!("the header has spaces around its names; spaces around keys and values are kept");
        }
        Ok(indexes.map(|index| self.column(index)))
    }

    /// The column that the user chose, or else the one with the default name, if there is one.
    fn find(&self, wanted: Wanted<'_>) -> Result<Option<usize>, Problem> {
        if let Some(number) = wanted.number()
            && (1..=self.cells.len()).contains(&number)
        {
            return Ok(Some(number - 1));
        }
        let matches = if self.is_header { named(self.cells, wanted.name()) } else { Vec::new() };
        match matches[..] {
            [index] => Ok(Some(index)),
            [] if wanted.chosen.is_none() => Ok(None),
            [] => Err(self.no_such_column(wanted)),
            _ => Err(Problem::RepeatedColumn { part: wanted.part, name: quoted(wanted.name().as_bytes()) }),
        }
    }

    fn no_such_column(&self, wanted: Wanted<'_>) -> Problem {
        Problem::NoSuchColumn {
            part: wanted.part,
            name: quoted(wanted.name().as_bytes()),
            row: self.shown.clone(),
        }
    }

    fn column(&self, index: usize) -> Column {
        Column { index, base64: self.is_header && folded(self.cells[index]).ends_with("_base64") }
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
