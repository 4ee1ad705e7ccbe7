//! What the store must hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendb::Db;

pub(crate) type Rows = BTreeMap<Vec<u8>, Arc<[u8]>>;
/// Every table, by name.
pub(crate) type State = BTreeMap<String, Rows>;

#[derive(Clone, Default)]
pub(crate) struct Model {
    /// What readers see.
    pub visible: State,
    /// What else a crash may leave: the states before relaxed commits, and the one after a commit that failed.
    pub doubtful: Vec<State>,
}

impl Model {
    /// Follows a change whose call has returned.
    pub(crate) fn apply<T>(
        &mut self,
        next: State,
        durable: bool,
        result: mendb::Result<T>,
    ) -> mendb::Result<T> {
        match (&result, durable) {
            (Ok(_), true) => *self = Model { visible: next, doubtful: Vec::new() },
            (Ok(_), false) => self.doubtful.push(std::mem::replace(&mut self.visible, next)),
            (
                Err(mendb::Error::Conflict { .. } | mendb::Error::NoSuchTable { .. } | mendb::Error::Full),
                _,
            ) => {}
            (Err(_), _) => self.doubtful.push(next),
        }
        result
    }
}

pub(crate) fn read_state(db: &Db) -> mendb::Result<State> {
    let snapshot = db.snapshot();
    let read = |name: String| {
        let table = db.find_table(&name)?.expect("a listed table exists");
        let rows = snapshot.range(&table, ..).map(|row| row.map(|(key, value)| (key, value.into())));
        Ok((name, rows.collect::<mendb::Result<_>>()?))
    };
    db.table_names()?.into_iter().map(read).collect()
}
