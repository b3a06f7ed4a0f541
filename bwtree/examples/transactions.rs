//! Transfers between accounts on several threads, each run again when it conflicts.

use chainleaf_bwtree::{Counter, Database, Error, Keyspace, KeyspaceOptions, Result};

/// Moves one coin, if the payer has one.
fn pay(db: &Database, accounts: &Keyspace, payer: &str, payee: &str) -> Result<()> {
    loop {
        let mut transaction = db.transaction();
        let mut balance = |name| {
            Ok::<_, Error>(Counter::decode(
                &transaction.get(accounts, name)?.unwrap_or_default(),
            ))
        };
        let (from, to) = (balance(payer)?, balance(payee)?);
        if from > 0 {
            transaction.put(accounts, payer, (from - 1).to_le_bytes())?;
            transaction.put(accounts, payee, (to + 1).to_le_bytes())?;
        }
        match transaction.commit() {
            Err(Error::Conflict) => {}
            result => return result,
        }
    }
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = &Database::open(folder.path())?;
    let accounts = &db.keyspace("accounts", KeyspaceOptions::new())?;
    accounts.put("ada", 1000_i64.to_le_bytes())?;

    std::thread::scope(|scope| {
        let payments =
            |payee| scope.spawn(move || (0..600).try_for_each(|_| pay(db, accounts, "ada", payee)));
        ["alan", "grace"]
            .map(payments)
            .into_iter()
            .try_for_each(|thread| thread.join().expect("it does not panic"))
    })?;
    for entry in accounts.iter() {
        let entry = entry?;
        println!(
            "{}: {}",
            entry.key().escape_ascii(),
            Counter::decode(entry.value())
        );
    }
    Ok(())
}
