//! Loading rows in key order into an empty table, a batch at a time.

use std::ops::Range;
use std::sync::Arc;

use zerocopy::IntoBytes;

use super::append::{Appender, BATCH_BYTES, Batch};
use super::write::NewRow;
use super::{Bounds, Context, Scan, TableState, Txn};
use crate::page::{CellKind, max_inline, row_size};
use crate::{Error, Result, check_key, check_value};

/// After an error, its transaction must be rolled back.
pub(crate) struct BulkLoad<'a> {
    txn: &'a mut Txn,
    cx: Context<'a>,
    table: &'a Arc<TableState>,
    appender: Appender,
    /// The rows that wait for their batch, and their keys and values.
    waiting: Vec<WaitingRow>,
    bytes: Vec<u8>,
}

struct WaitingRow {
    key: Range<usize>,
    value: Range<usize>,
    kind: CellKind,
}

impl<'a> BulkLoad<'a> {
    pub(crate) fn begin(
        txn: &'a mut Txn,
        cx: Context<'a>,
        table: &'a Arc<TableState>,
    ) -> Result<BulkLoad<'a>> {
        // Not a read to validate: that would go through the whole new table at the commit.
        let mut rows = Scan::new(txn.reader(cx.txns, cx.view), table.clone(), Bounds::default()).keys_only();
        if rows.advance()? {
            return Err(Error::TableNotEmpty { table: table.name.clone() });
        }
        let appender = Appender::of_empty_tree(table.tree);
        Ok(BulkLoad { txn, cx, table, appender, waiting: Vec::new(), bytes: Vec::new() })
    }

    /// `key` must be above all keys so far. True if a batch has been written.
    pub(crate) fn add(&mut self, key: &[u8], value: &[u8]) -> Result<bool> {
        check_key(key)?;
        check_value(value)?;
        let (cx, tree) = (self.cx, self.table.tree);
        if key.len() + value.len() <= max_inline(cx.txns.trees.pool.page_size) {
            self.push(key, CellKind::Inline, value);
        } else {
            let reference = self.txn.statement(cx, self.table, |txn| {
                let large = [txn.new_large(cx, value)?];
                txn.write_chunks(cx, tree, &large).map(|()| large[0].reference)
            })?;
            self.push(key, CellKind::Large, reference.as_bytes());
        }
        let is_due = self.bytes.len() + self.waiting.len() * row_size(&[], &[]) >= BATCH_BYTES;
        if is_due {
            self.write(Batch::NotLast)?;
        }
        Ok(is_due)
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.write(Batch::Last)
    }

    fn push(&mut self, key: &[u8], kind: CellKind, value: &[u8]) {
        let [key, value] = [key, value].map(|part| {
            self.bytes.extend_from_slice(part);
            self.bytes.len() - part.len()..self.bytes.len()
        });
        self.waiting.push(WaitingRow { key, value, kind });
    }

    fn write(&mut self, batch: Batch) -> Result<()> {
        let rows = Vec::from_iter(self.waiting.iter().map(|row| NewRow {
            key: &self.bytes[row.key.clone()],
            kind: row.kind,
            value: &self.bytes[row.value.clone()],
        }));
        let cx = self.cx;
        let written =
            self.txn.statement(cx, self.table, |txn| txn.append(cx, &mut self.appender, &rows, batch))?;
        self.waiting.drain(..written);
        let start = self.waiting.first().map_or(self.bytes.len(), |row| row.key.start);
        self.bytes.drain(..start);
        for WaitingRow { key, value, .. } in &mut self.waiting {
            *key = key.start - start..key.end - start;
            *value = value.start - start..value.end - start;
        }
        Ok(())
    }
}
