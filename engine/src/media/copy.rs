//! Reading every row that can be read, whatever else is lost.

use std::collections::BTreeSet;

use super::orphans::{Finder, Found};
use crate::ids::TreeId;
use crate::log::LogSummary;
use crate::maintenance::Store;
use crate::page::{CellKind, Version};
use crate::txn::{Bounds, CatalogRow, View, noted_table};
use crate::{Error, LostRange, Result, Task};

struct Source<'a> {
    store: &'a Store,
    view: &'a View,
    summary: LogSummary,
    finder: Finder<'a>,
    missing: Vec<LostRange>,
    leaves: u64,
}

/// Gives `open` each table's name and types, and what that returns each of its rows, in key order. Gives the keys that
/// could not be read. The store must take no writes meanwhile.
pub(crate) fn copy_rows<W: FnMut(&[u8], &[u8]) -> Result<()>>(
    store: &Store,
    mut open: impl FnMut(&str, Option<&str>) -> Result<W>,
) -> Result<Vec<LostRange>> {
    store.txns.with_view(|view| {
        let summary = store.log.cut().summary;
        let mut source =
            Source { store, view, summary, finder: Finder::new(store), missing: Vec::new(), leaves: 0 };
        for (name, CatalogRow { tree, types }) in source.tables()? {
            source.rows(&name, tree, &mut open(&name, types.as_deref())?)?;
        }
        Ok(source.missing)
    })
}

impl Source<'_> {
    fn tables(&mut self) -> Result<Vec<(String, CatalogRow)>> {
        let mut tables = Vec::new();
        self.rows("(catalog)", TreeId::CATALOG, &mut |name, row| {
            tables
                .extend(CatalogRow::decode(row).map(|row| (String::from_utf8_lossy(name).into_owned(), row)));
            Ok(())
        })?;
        if self.missing.is_empty() {
            return Ok(tables);
        }
        let mut known: BTreeSet<TreeId> =
            tables.iter().map(|(_, row)| row.tree).chain(TreeId::BUILT_IN).collect();
        let reported = self.missing.len();
        self.rows("(garbage)", TreeId::GARBAGE, &mut |note, _| {
            known.extend(noted_table(note));
            Ok(())
        })?;
        self.missing.truncate(reported);
        for tree in self.finder.trees()?.into_iter().filter(|tree| !known.contains(tree)) {
            let mut name = format!("lost+found-{}", tree.0.0);
            while tables.iter().any(|(taken, _)| *taken == name) {
                name.push('+');
            }
            tables.push((name, CatalogRow { tree, types: None }));
        }
        Ok(tables)
    }

    fn rows(
        &mut self,
        name: &str,
        tree: TreeId,
        put: &mut impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut rest = Some(Vec::new());
        while let Some(from) = rest {
            let (leaf, orphan) = match self.finder.leaf(tree, &from, |txn| self.view.sees(txn))? {
                Found::Reached(leaf) => (leaf, false),
                Found::Orphan(leaf) => (leaf, true),
                Found::Missing(to) => {
                    self.miss(name, Bounds { from, to: to.clone() });
                    rest = to;
                    continue;
                }
            };
            let node = leaf.node();
            for slot in node.lower_bound(&from)..node.len() {
                let key = node.key(slot);
                match self.value(tree, &key, node.version(slot), orphan) {
                    Ok(value) => value.into_iter().try_for_each(|value| put(&key, &value))?,
                    Err(error) if error.is_data_loss() => self.miss(name, Bounds::key(&key)),
                    Err(error) => return Err(error),
                }
            }
            self.leaves += 1;
            self.store.options.progress(Task::Copy, self.leaves, self.store.index.allocated_pages())?;
            rest = node.high().map(Vec::from);
        }
        Ok(())
    }

    /// The last committed value.
    fn value(
        &mut self,
        tree: TreeId,
        key: &[u8],
        version: Version<'_>,
        orphan: bool,
    ) -> Result<Option<Vec<u8>>> {
        let (txns, view, stamp) = (&self.store.txns, self.view, version.stamp);
        let gone = || Error::LogDamaged { lsn: stamp.lsn.0 };
        let (kind, value) = match view.sees(stamp.txn) {
            true if orphan && self.summary.may_not_be_undone(stamp.txn) => return Err(gone()),
            true => (version.kind, version.value.to_vec()),
            false => match txns.older(stamp, |stamp| view.sees(stamp.txn))? {
                Some(older) => (older.kind, older.value),
                None => return Ok(None),
            },
        };
        if kind != CellKind::Large {
            return Ok((kind == CellKind::Inline).then_some(value));
        }
        let (mut whole, finder) = (Vec::new(), &mut self.finder);
        let leaf_for = |chunk: &[u8], _| match finder.leaf(TreeId::CHUNKS, chunk, |_| true)? {
            Found::Reached(leaf) | Found::Orphan(leaf) => Ok(leaf),
            Found::Missing(_) => Err(gone()),
        };
        txns.visit_chunks(tree, key, &value, leaf_for, |_, chunk, _| whole.extend_from_slice(chunk))?;
        Ok(Some(whole))
    }

    fn miss(&mut self, table: &str, Bounds { from, to }: Bounds) {
        match self.missing.last_mut().filter(|last| last.table == table && last.to.as_ref() == Some(&from)) {
            Some(last) => last.to = to,
            None => self.missing.push(LostRange { table: table.into(), from, to }),
        }
    }
}
