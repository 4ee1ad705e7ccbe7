//! Moves money between two accounts, spoils their page on the device, and reads on.
//!
//! `cargo run --example embed`

use mendb::fault::Fault;
use mendb::{Error, Options, Table, Transaction};

fn balance(tx: &Transaction, accounts: &Table, name: &str) -> mendb::Result<u64> {
    let Some(bytes) = tx.get_ref(accounts, name)? else { return Ok(0) };
    Ok(u64::from_le_bytes((*bytes).try_into().map_err(Error::caller)?))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Options::new()
        .cache_size(16 << 20)
        .on_repair(|event| {
            println!(
                "repaired a {} ({}) from its {} in {:?}",
                event.structure, event.cause, event.source, event.stall
            )
        })
        .open(dir.path().join("bank.mendb"))?;
    let accounts = db.table("accounts")?;

    db.write(|tx| tx.put(&accounts, "checking", 100u64.to_le_bytes()))?;
    db.write(|tx| {
        let left = balance(tx, &accounts, "checking")?
            .checked_sub(30)
            .ok_or_else(|| Error::caller("not enough money"))?;
        tx.put(&accounts, "checking", left.to_le_bytes())?;
        tx.put(&accounts, "savings", (balance(tx, &accounts, "savings")? + 30).to_le_bytes())
    })?;

    db.inject(db.inspect_key(&accounts, "savings")?.leaf.page, Fault::Garbage, 1)?;
    for name in ["checking", "savings"] {
        println!("{name}: {}", balance(&db.begin()?, &accounts, name)?);
    }
    Ok(db.close()?)
}
