//! The catalog: a tree from each table's name to its root and its types.
//!
//! Making a table is one system transaction, which allocates the root and writes the row. Dropping one is a
//! user transaction, which deletes the row and leaves a note for the garbage collector.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::large::table_note;
use super::write::Context;
use super::{AdmissionControl, Bounds, Reader, Scan, TableState, Txn, Txns, WriteKind};
use crate::btree::{Path, Seek};
use crate::ids::{PageId, TreeId, TxnId};
use crate::lost::LostRange;
use crate::page::{CellKind, Change, NodeBuilder, Shape, Stamp, Version};
use crate::pool::{Mode, Step};
use crate::{Durability, Error, MAX_TABLE_NAME_LEN, Result};

#[derive(Default)]
pub(super) struct OpenTables {
    /// All of a table's handles share one state, so that they all learn when it is dropped.
    states: BTreeMap<TreeId, Weak<TableState>>,
    /// A table whose making could not be flushed. A crash may take it back, so it is never handed out. The log
    /// accepts nothing after such a failure, so there is at most one.
    unflushed: Option<TreeId>,
}

/// A table's value in the catalog: the number of its root in eight bytes, and then the names of its types, if any.
pub(crate) struct CatalogRow {
    pub tree: TreeId,
    pub types: Option<String>,
}

impl CatalogRow {
    pub(crate) fn decode(row: &[u8]) -> Option<CatalogRow> {
        let (root, types) = row.split_first_chunk()?;
        let tree = TreeId(PageId(u64::from_le_bytes(*root)));
        let types = if types.is_empty() { None } else { Some(String::from_utf8_lossy(types).into_owned()) };
        if TreeId::BUILT_IN.contains(&tree) { None } else { Some(CatalogRow { tree, types }) }
    }

    fn encode(&self) -> Vec<u8> {
        [&self.tree.0.0.to_le_bytes(), self.types.as_deref().unwrap_or_default().as_bytes()].concat()
    }
}

impl Txns {
    fn handle(&self, handles: &mut OpenTables, name: &str, row: CatalogRow) -> Arc<TableState> {
        handles.states.get(&row.tree).and_then(Weak::upgrade).unwrap_or_else(|| {
            let table = TableState::of_row(self.catalog.store, name, row);
            handles.states.insert(table.tree, Arc::downgrade(&table));
            table
        })
    }

    fn catalog_row(&self, reader: Reader<'_>, name: &str) -> Result<Option<CatalogRow>> {
        Ok(reader.get(&self.catalog, name.as_bytes())?.and_then(|row| CatalogRow::decode(row.bytes())))
    }

    /// The table as `reader` sees it. It is not a user's handle: the reader's view keeps the tree in being.
    pub(crate) fn table_seen_by(&self, reader: Reader<'_>, name: &str) -> Result<Option<Arc<TableState>>> {
        Ok(self.catalog_row(reader, name)?.map(|row| TableState::of_row(self.catalog.store, name, row)))
    }

    /// No table is made or dropped while `read` runs.
    #[cfg(feature = "listen")]
    pub(crate) fn with_tables_fixed<T>(&self, read: impl FnOnce() -> T) -> T {
        let _tables = self.tables.lock();
        read()
    }

    fn look_up(&self, handles: &mut OpenTables, name: &str) -> Result<Option<Arc<TableState>>> {
        if !(1..=MAX_TABLE_NAME_LEN).contains(&name.len()) {
            return Err(Error::InvalidTableName { len: name.len(), max: MAX_TABLE_NAME_LEN });
        }
        let row = self.with_view(|view| self.catalog_row(Reader::new(self, view), name))?;
        let Some(row) = row else { return Ok(None) };
        if handles.unflushed == Some(row.tree) {
            self.log.flush()?;
        }
        Ok(Some(self.handle(handles, name, row)))
    }

    pub(crate) fn find_table(&self, name: &str) -> Result<Option<Arc<TableState>>> {
        self.look_up(&mut self.tables.lock(), name)
    }

    /// Every table that `reader` sees, by name. `lost` is told of names that are lost.
    pub(crate) fn list_tables(
        &self,
        reader: Reader<'_>,
        mut lost: impl FnMut(Error) -> Result<()>,
    ) -> Result<Vec<Arc<TableState>>> {
        let mut scan = Scan::new(reader, self.catalog.clone(), Bounds::default());
        let mut tables = Vec::new();
        loop {
            match scan.advance() {
                Ok(true) => {
                    let (name, row) = scan.row();
                    // Not a user's handle: the reader's view keeps the tree in being.
                    tables.extend(CatalogRow::decode(row).map(|row| {
                        TableState::of_row(self.catalog.store, &String::from_utf8_lossy(name), row)
                    }));
                }
                Ok(false) => return Ok(tables),
                Err(error @ Error::Lost { .. }) => lost(error)?,
                Err(error) => return Err(error),
            }
        }
    }

    /// Whether the start of a range that was lost can be read now, or its table is gone.
    pub(crate) fn is_readable(&self, range: &LostRange) -> bool {
        self.with_view(|view| {
            let reader = Reader::new(self, view);
            let table =
                match [&self.catalog, &self.garbage].into_iter().find(|table| table.name == range.table) {
                    Some(table) => table.clone(),
                    None => match self.table_seen_by(reader, &range.table) {
                        Ok(Some(table)) => table,
                        Ok(None) => return true,
                        Err(_) => return false,
                    },
                };
            let bounds = Bounds { from: range.from.clone(), to: range.to.clone() };
            Scan::new(reader, table, bounds).advance().is_ok()
        })
    }

    /// The roots of all trees that hold pages, as `reader` sees them.
    pub(crate) fn all_trees(&self, reader: Reader<'_>) -> Result<Vec<TreeId>> {
        let tables = self.list_tables(reader, Err)?;
        Ok(TreeId::BUILT_IN
            .into_iter()
            .chain(tables.iter().map(|table| table.tree))
            .chain(self.dropped_trees(reader)?)
            .collect())
    }

    /// The table of that name. If there is none, it is made with `types`.
    pub(crate) fn open_table(
        &self,
        name: &str,
        types: Option<&str>,
        room: &dyn AdmissionControl,
    ) -> Result<Arc<TableState>> {
        let handles = &mut *self.tables.lock();
        if let Some(table) = self.look_up(handles, name)? {
            return Ok(table);
        }
        match self.log.writable() {
            Err(Error::ReadOnly) => return Err(Error::NoSuchTable { table: name.to_owned() }),
            writable => writable?,
        }
        loop {
            room.admit(WriteKind::Put)?;
            match self.try_create(name.as_bytes(), types) {
                Ok(Some(row)) => {
                    self.log.flush().inspect_err(|_| handles.unflushed = Some(row.tree))?;
                    return Ok(self.handle(handles, name, row));
                }
                Ok(None) => {}
                Err(Error::LogFull) => room.make_log_room()?,
                Err(Error::Full) if room.make_page_room()? => {}
                Err(error) => return Err(self.explain(error, &self.catalog)),
            }
        }
    }

    fn try_create(&self, key: &[u8], types: Option<&str>) -> Result<Option<CatalogRow>> {
        let trees = &self.trees;
        let mut leaf = trees.leaf(TreeId::CATALOG, Seek::At(key), Mode::Exclusive)?;
        let place = leaf.node().search(key);
        if !leaf.node().fits_row(place, key, size_of::<u64>() + types.map_or(0, str::len)) {
            return trees.make_room(leaf, Path::default(), key, self.horizon()).map(|()| None);
        }
        let Some(mut new) = trees.try_new_page() else {
            drop(leaf);
            return trees.prepare_page().map(|()| None);
        };
        let tree = TreeId(new.frame.page());
        let root = NodeBuilder::new(trees.pool.page_size, Shape::root(tree, 0));
        let row = CatalogRow { tree, types: types.map(String::from) };
        let version = Version { stamp: Stamp::default(), kind: CellKind::Inline, value: &row.encode() };
        let set = Change::Set { slot: place.unwrap_or_else(|slot| slot) as u16, key, version };
        trees.pool.system([
            (&mut new.frame, Step::Change(Change::Format(root.node().image()))),
            (&mut leaf, Step::Change(set)),
        ])?;
        Ok(Some(row))
    }

    pub(crate) fn drop_table(&self, name: &str, room: &dyn AdmissionControl) -> Result<bool> {
        let handles = &mut *self.tables.lock();
        let Some(table) = self.look_up(handles, name)? else { return Ok(false) };
        self.with_view(|view| {
            let mut txn = Txn::default();
            let dropped = self.delete_from_catalog(&mut txn, Context { txns: self, view, room }, &table);
            if dropped.is_err() {
                table.set_dropped_by(TxnId::NEVER);
                // If this fails too, the transaction stays a loser, and maintenance undoes it.
                let _ = txn.rollback(self);
            }
            dropped
        })?;
        handles.states.remove(&table.tree);
        Ok(true)
    }

    fn delete_from_catalog(&self, txn: &mut Txn, cx: Context<'_>, table: &TableState) -> Result<()> {
        txn.statement(cx, &self.catalog, |txn| {
            txn.replace(cx, TreeId::CATALOG, table.name.as_bytes(), CellKind::Ghost, &[])?;
            txn.write_row(cx, TreeId::GARBAGE, &table_note(table.tree), &[])
        })?;
        // From here on, no other transaction that used the table can commit.
        table.set_dropped_by(txn.id());
        txn.commit(cx, Durability::Immediate)
    }
}
