//! openraft's own tests of a storage, on real files.

use mendb::Db;
use mendb_raft::{LogStore, StateMachine};
use openraft::testing::{StoreBuilder, Suite};
use tempfile::TempDir;

use crate::rig::{Outcome, TABLES, Types, apply};

struct InFile;

impl StoreBuilder<Types, LogStore<Types>, StateMachine<Types>, TempDir> for InFile {
    async fn build(&self) -> Outcome<(TempDir, LogStore<Types>, StateMachine<Types>)> {
        let folder = tempfile::tempdir().unwrap();
        let log = LogStore::open(&Db::open(folder.path().join("node.mendb")).unwrap()).await.unwrap();
        let machine = StateMachine::open(&log, &TABLES, apply).await.unwrap();
        Ok((folder, log, machine))
    }
}

#[test]
fn it_passes_the_suite_of_openraft() {
    Suite::test_all(InFile).unwrap();
}
