//! Application transactions that copy people's values, unaware of any request.
//!
//! Each locks at most one shared copy and then one person, and drafts that no other copier
//! touches. So they cannot deadlock with each other, and any deadlock is one with p2e2.

use fastrand::Rng;
use postgres::error::SqlState;
use postgres::{Client, Error, IsolationLevel, Transaction};

use super::record::{Cell, Marker, Repeat};
use super::{Run, Source, pause};

const NO_LOCK: &str = "";
const LOCKS: [&str; 4] = [NO_LOCK, NO_LOCK, "FOR SHARE", "FOR UPDATE"];
const LEVELS: [IsolationLevel; 2] = [IsolationLevel::ReadCommitted, IsolationLevel::RepeatableRead];

/// What one transaction wrote.
enum Change {
    Nothing,
    Wrote(Repeat),
    DeletedDraft,
}

pub struct Copier<'a> {
    run: &'a Run,
    rng: Rng,
    /// The key of a copy that it rewrites, deletes and inserts again, for one person after another.
    draft: i32,
}

impl<'a> Copier<'a> {
    pub fn new(run: &'a Run, rng: Rng) -> Self {
        Self { run, rng, draft: run.new_id() }
    }

    pub fn work(mut self, rest: u64) {
        let mut client = self.run.world.connect();
        while !self.run.is_over() {
            pause(&mut self.rng, rest);
            let Some(source) = self.run.pick_source(&mut self.rng) else { continue };
            match self.transact(&mut client, source) {
                Ok(Change::Nothing) => {}
                Ok(Change::Wrote(repeat)) => self.run.record().repeat(repeat),
                Ok(Change::DeletedDraft) => self.run.record().delete("copy", self.draft),
                // REPEATABLE READ gives this for any concurrent writer.
                Err(error) if error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {}
                Err(error) => self.run.fault(format!("the application failed: {error:?}")),
            }
            if self.rng.usize(..20) == 0 {
                self.draft = self.run.new_id();
            }
        }
    }

    fn transact(&mut self, client: &mut Client, source: Source) -> Result<Change, Error> {
        let level = self.rng.choice(LEVELS).unwrap();
        let mut transaction = client.build_transaction().isolation_level(level).start()?;
        let change = match self.rng.usize(..10) {
            0..3 => self.copy(&mut transaction, source)?,
            3..5 => self.forward(&mut transaction, source)?,
            5..7 => self.post(&mut transaction, source)?,
            7..9 => self.rewrite_draft(&mut transaction, source)?,
            _ => self.delete_draft(&mut transaction, source)?,
        };
        pause(&mut self.rng, 10);
        transaction.commit()?;
        Ok(change)
    }

    fn any_lock(&mut self) -> &'static str {
        self.rng.choice(LOCKS).unwrap()
    }

    /// Reads a cell, and then takes its time, which is when an erasure can overtake it.
    fn read(
        &mut self,
        transaction: &mut Transaction,
        cell: Cell,
        lock: &str,
    ) -> Result<Option<Marker>, Error> {
        let select = format!("SELECT {} FROM {} WHERE id = $1 {lock}", cell.column, cell.table);
        let row = transaction.query_opt(&select, &[&cell.id])?;
        let is_slow = lock == NO_LOCK && self.rng.usize(..8) == 0;
        pause(&mut self.rng, if is_slow { 400 } else { 30 });
        Ok(row.and_then(|row| row.get::<_, Option<String>>(0)).map(Marker))
    }

    fn copy(&mut self, transaction: &mut Transaction, source: Source) -> Result<Change, Error> {
        let lock = self.any_lock();
        let email = self.read(transaction, Cell::email("person", source.key), lock)?;
        insert(transaction, Cell::email("copy", self.run.new_id()), source.key, email)
    }

    /// Drafts are not forwarded, as no rule would tie a forward whose draft has changed.
    fn forward(&mut self, transaction: &mut Transaction, source: Source) -> Result<Change, Error> {
        let newest = "SELECT max(id) FROM copy WHERE of = $1 AND NOT is_draft";
        let Some(copy) = transaction.query_one(newest, &[&source.key])?.get(0) else {
            return Ok(Change::Nothing);
        };
        let lock = self.any_lock();
        let email = self.read(transaction, Cell::email("copy", copy), lock)?;
        if self.rng.usize(..3) == 0 {
            transaction.execute("UPDATE person SET name = name WHERE id = $1", &[&source.key])?;
        }
        insert(transaction, Cell::email("forward", self.run.new_id()), copy, email)
    }

    fn post(&mut self, transaction: &mut Transaction, source: Source) -> Result<Change, Error> {
        // A post that commits after its key has passed to a newcomer would be the newcomer's.
        let lock = if source.is_key_reused { "FOR SHARE" } else { self.any_lock() };
        let name = self.read(transaction, Cell::name("person", source.key), lock)?;
        insert(transaction, Cell::name("post", self.run.new_id()), source.key, name)
    }

    fn rewrite_draft(
        &mut self,
        transaction: &mut Transaction,
        source: Source,
    ) -> Result<Change, Error> {
        let lock = self.any_lock();
        let Some(marker) = self.read(transaction, Cell::email("person", source.key), lock)? else {
            return Ok(Change::Nothing);
        };
        let upsert = "INSERT INTO copy (id, of, email, is_draft) VALUES ($1, $2, $3, true)
                      ON CONFLICT (id) DO UPDATE SET of = $2, email = $3";
        transaction.execute(upsert, &[&self.draft, &source.key, &marker.0])?;
        let cell = Cell::email("copy", self.draft);
        Ok(Change::Wrote(Repeat { cell, of: source.key, marker, is_draft: true }))
    }

    /// Locks in the opposite order to `rewrite_draft`, so one of them is opposite to p2e2's.
    fn delete_draft(
        &mut self,
        transaction: &mut Transaction,
        source: Source,
    ) -> Result<Change, Error> {
        let delete = "DELETE FROM copy WHERE id = $1 RETURNING of";
        let deleted = transaction.query_opt(delete, &[&self.draft])?;
        pause(&mut self.rng, 30);
        let person = deleted.map_or(source.key, |row| row.get("of"));
        self.read(transaction, Cell::email("person", person), "FOR UPDATE")?;
        Ok(Change::DeletedDraft)
    }
}

fn insert(
    transaction: &mut Transaction,
    cell: Cell,
    of: i32,
    marker: Option<Marker>,
) -> Result<Change, Error> {
    let Some(marker) = marker else { return Ok(Change::Nothing) };
    let insert =
        format!("INSERT INTO {} (id, of, {}) VALUES ($1, $2, $3)", cell.table, cell.column);
    transaction.execute(&insert, &[&cell.id, &of, &marker.0])?;
    Ok(Change::Wrote(Repeat { cell, of, marker, is_draft: false }))
}
