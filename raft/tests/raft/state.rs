//! Applying commands.

use mendb_raft::{Error, LogStore, StateMachine};
use openraft::storage::RaftStateMachine;

use crate::rig::{
    Command, LOG_LIMIT, MIB, Rig, Types, apply, assert_fails, entry, fills, log_id, membership, row_key,
    row_value,
};

#[tokio::test]
async fn rows_position_and_membership_agree_after_a_power_cut_at_any_io() {
    // More than one transaction takes, with a membership at every hundredth entry.
    let put = |index| entry(index, Command::Fill { first: index, count: 1, len: 10, version: 0 });
    let mut entries: Vec<_> = (0..600).map(put).collect();
    (0..600).step_by(100).for_each(|index| entries[index as usize] = membership(index, [index]));
    let empty = Rig::sized(64 * MIB).await;
    for ops in 0..1000 {
        let mut rig = empty.after_power_cut(0).await;
        rig.device.cut_power_after(ops);
        let result = rig.machine.apply(entries.clone()).await;

        let mut rig = rig.after_power_cut(ops).await;
        let applied = rig.applied().await;
        let commands: Vec<u64> = (0..applied).filter(|index| index % 100 != 0).collect();
        let state = rig.state().await;
        assert_eq!(state.commands, commands.len() as u64);
        assert!(state.rows.into_iter().eq(commands.iter().map(|n| (row_key(*n), row_value(*n, 10, 0)))));
        let expected = applied.checked_sub(1).map(|last| log_id(1, last / 100 * 100));
        assert_eq!(*rig.machine.applied_state().await.unwrap().1.log_id(), expected);
        if let Ok(responses) = result {
            assert!(ops > 0, "a cut has hit");
            assert_eq!(applied, 600, "what was applied is durable");
            assert_eq!((&responses[..3], responses[599]), (&[0, 1, 2][..], 594));
            return;
        }
    }
    panic!("the entries were never applied");
}

#[tokio::test]
async fn commands_that_together_outgrow_a_transaction_are_each_applied_once() {
    let mut rig = Rig::new().await;
    let count = 5 * LOG_LIMIT / 4 / 1_000_000;
    let responses = rig.machine.apply(fills(0..count, 1000, 0)).await.unwrap();
    assert_eq!(responses, Vec::from_iter(1..=count));
    let state = rig.state().await;
    assert_eq!((state.commands, state.rows.len() as u64), (count, count * 1000));
}

#[tokio::test]
async fn an_error_or_a_panic_in_a_command_is_a_storage_error_and_changes_nothing() {
    for (command, words) in
        [(Command::Fail, "the command is bad"), (Command::Panic, "the function has a bug")]
    {
        let mut rig = Rig::sized(64 * MIB).await;
        rig.machine.apply(fills(0..2, 1, 0)).await.unwrap();
        let before = rig.state().await;
        assert_fails(rig.machine.apply([fills(2..3, 1, 0), vec![entry(3, command)]].concat()).await, words);
        assert!(rig.state().await == before);
        assert_eq!(rig.applied().await, 2);
    }
}

#[tokio::test]
async fn tables_may_be_added_and_only_empty_ones_left_out() {
    let mut rig = Rig::sized(64 * MIB).await;
    rig.machine.apply(fills(0..2, 1, 0)).await.unwrap();
    rig.db.put(&rig.db.table("mine").unwrap(), "key", "value").unwrap();

    StateMachine::open(&rig.log, &["rows", "counts", "new"], apply).await.unwrap();
    assert_eq!(rig.state_tables(), 3);
    let without_rows = StateMachine::open(&rig.log, &["counts", "new"], apply).await;
    assert!(matches!(without_rows, Err(Error::UndeclaredTable { name }) if name == "rows"));

    let rig = rig.after_power_cut(1).await;
    assert_eq!((rig.state_tables(), rig.state().await.rows.len()), (2, 2));
    assert!(rig.db.get(&rig.db.table("mine").unwrap(), "key").unwrap().is_some());
}

#[tokio::test]
async fn a_later_format_is_refused() {
    let rig = Rig::sized(64 * MIB).await;
    rig.db.put(&rig.db.table("raft/meta").unwrap(), "format", rmp_serde::to_vec(&2).unwrap()).unwrap();
    assert!(matches!(LogStore::<Types>::open(&rig.db).await, Err(Error::UnknownFormat { version: 2 })));
}
