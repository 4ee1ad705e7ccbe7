//! `inspect`.

use std::ffi::OsString;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::PathBuf;

use clap::{ArgGroup, Args};
use mendb::Db;
use mendb::inspect::{PageInfo, RecordInfo};
use serde_json::{Value, json};

use super::keys::no_such_key;
use crate::console;
use crate::failure::Result;
use crate::store::{Globals, Spelling, Use};
use crate::text::json::{seconds, set_bytes};
use crate::text::key_range;
use crate::text::timestamp::timestamp;

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true).args(["key", "page", "map", "log"]))]
pub(crate) struct Inspect {
    store: PathBuf,
    /// The leaf that holds this key
    #[arg(long, allow_negative_numbers = true)]
    key: Option<OsString>,
    /// This page
    #[arg(long, value_name = "N")]
    page: Option<u64>,
    /// What lies where on the device: its contents, stripes and retired blocks
    #[arg(long)]
    map: bool,
    /// The records of the log
    #[arg(long)]
    log: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    spelling: Spelling,
}

impl Inspect {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let key = self.key.as_deref().map(|key| self.spelling.key(key)).transpose()?;
        let store = globals.open(&self.store, Use::Look)?;
        if let Some(key) = key {
            let info = store
                .db
                .inspect_key(&store.table(globals)?.ok_or_else(|| no_such_key(&key, globals))?, &key)?;
            let more = [
                ("path", json!(info.path)),
                ("value_pages", json!(info.value_pages)),
                ("found", json!(info.found)),
            ];
            self.show(&info.leaf, &more)?;
            return if info.found { Ok(()) } else { Err(no_such_key(&key, globals)) };
        }
        match self.page {
            Some(page) => self.show(&store.db.inspect_page(page)?, &[]),
            None if self.map => super::map::show(&store.db.inspect_map()?, self.json),
            None => self.show_log(&store.db),
        }
    }

    fn show(&self, info: &PageInfo, more: &[(&str, Value)]) -> Result {
        let mut fields = vec![
            ("page", json!(info.page)),
            ("offset", json!(info.offset)),
            ("image_offset", json!(info.image_offset)),
            ("image_len", json!(info.image_len)),
            ("parity_offsets", json!(info.parity_offsets)),
            ("backup_offset", json!(info.backup_offset)),
            ("backup_source", json!(info.source.map(|source| source.name()))),
            ("chain_length", json!(info.chain_length)),
            ("lost", json!(info.node.is_none())),
        ];
        if let Some(node) = &info.node {
            let numbers = [
                ("lsn", node.lsn),
                ("root", node.root),
                ("level", node.level.into()),
                ("entries", node.entries as u64),
                ("ghosts", node.ghosts as u64),
                ("free_bytes", node.free_bytes as u64),
            ];
            fields.extend(numbers.map(|(name, number)| (name, json!(number))));
            fields.push(("foster", json!(node.foster)));
        }
        fields.extend_from_slice(more);
        if self.json {
            let mut object = Value::from_iter(fields);
            if let Some(node) = &info.node {
                set_bytes(&mut object, "low", Some(&node.low));
                set_bytes(&mut object, "high", node.high.as_deref());
            }
            return console::print_json(&object);
        }
        let plain = |value: &Value| {
            if value.is_null() {
                "none".into()
            } else {
                value.as_str().map_or_else(|| value.to_string(), str::to_owned)
            }
        };
        let lines =
            fields.iter().map(|(name, value)| format!("{:<15}{}", name.replace('_', " "), plain(value)));
        let keys = info
            .node
            .iter()
            .map(|node| format!("{:<15}{}", "keys", key_range(&node.low, node.high.as_deref())));
        console::print(Vec::from_iter(lines.chain(keys)).join("\n"))
    }

    /// One record a line, as they are read, since a log may be large.
    fn show_log(&self, db: &Db) -> Result {
        let mut out = console::output();
        let header = format!(
            "{:>14} {:>6}  {:<14} {:>10} {:>14} {:>14}",
            "lsn", "bytes", "kind", "page", "page's prev", "transaction"
        );
        write!(out, "{}", if self.json { "{\"records\": [" } else { &header })?;
        let (mut separator, mut written) = ("", Ok(()));
        db.inspect_log(|record| {
            let RecordInfo { lsn, len, kind, page, page_prev, txn, compensation, time, .. } = record;
            written = if self.json {
                let record = json!({ "lsn": lsn, "len": len, "kind": kind, "page": page, "page_prev": page_prev, "txn": txn, "compensation": compensation, "time": time.map(seconds) });
                write!(out, "{}\n{record}", std::mem::replace(&mut separator, ","))
            } else {
                let [page, prev, txn] = [page, page_prev, txn].map(|number| number.map_or("-".into(), |number| number.to_string()));
                let time = time.map(|time| format!("  {}", timestamp(time))).unwrap_or_default();
                write!(out, "\n{lsn:>14} {len:>6}  {:<14} {page:>10} {prev:>14} {txn:>14}{time}", format!("{kind}{}", if compensation { " (undo)" } else { "" }))
            };
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        written?;
        writeln!(out, "{}", if self.json { "\n]}" } else { "" })?;
        Ok(out.flush()?)
    }
}
