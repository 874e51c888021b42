//! The application's writes to one person's row. Only one thread makes them.

use postgres::{Client, Transaction};

use super::Run;
use super::record::{Cell, Marker, Repeat};

pub struct Person<'a> {
    run: &'a Run,
    /// Unlike the key, it is never reused.
    number: i32,
    pub key: i32,
    /// Every email that it has had, oldest first.
    emails: Vec<Marker>,
    /// How many it had had when a rewrite found that p2e2 had been there.
    emails_before_erasure: Option<usize>,
}

impl<'a> Person<'a> {
    pub fn insert(run: &'a Run, client: &mut Client, key: i32) -> Self {
        let number = run.new_id();
        let emails = vec![Marker::email(number, 0)];
        let person = Self { run, number, key, emails, emails_before_erasure: None };
        let insert = "INSERT INTO person VALUES ($1, $2, $3)";
        client.execute(insert, &[&key, &person.name().0, &person.email().0]).unwrap();
        run.record().write(Cell::name("person", key), &person.name());
        person.record_email();
        person
    }

    pub fn name(&self) -> Marker {
        Marker::name(self.number)
    }

    pub fn email(&self) -> &Marker {
        self.emails.last().unwrap()
    }

    /// The last is the one that an erasure found. Those written after it are left out.
    pub fn emails_until_erasure(&self) -> &[Marker] {
        &self.emails[..self.emails_before_erasure.unwrap_or(self.emails.len())]
    }

    /// Copies the email as the application last wrote it, whatever the row holds now.
    pub fn copy(&self, client: &mut Client, seal: Option<&str>) -> Cell {
        let cell = Cell::email("copy", self.run.new_id());
        let marker = self.email().clone();
        let insert = "INSERT INTO copy (id, of, email, seal) VALUES ($1, $2, $3, $4)";
        client.execute(insert, &[&cell.id, &self.key, &marker.0, &seal]).unwrap();
        self.run.record().repeat(Repeat { cell, of: self.key, marker, is_draft: false });
        cell
    }

    /// Gives a copy another key, and then saves it as some tools do: by a delete and an insert.
    pub fn move_copy(&self, client: &mut Client, copy: Cell) -> Cell {
        let cell = Cell { id: self.run.new_id(), ..copy };
        client.execute("UPDATE copy SET id = $2 WHERE id = $1", &[&copy.id, &cell.id]).unwrap();
        let save =
            "WITH old AS (DELETE FROM copy WHERE id = $1 RETURNING *) INSERT INTO copy TABLE old";
        client.execute(save, &[&cell.id]).unwrap();
        let mut record = self.run.record();
        record.delete("copy", copy.id);
        record.repeat(Repeat { cell, of: self.key, marker: self.email().clone(), is_draft: false });
        cell
    }

    /// Like [`copy`](Self::copy), as a draft, which nobody forwards.
    pub fn draft(&self, client: &mut Client) -> Cell {
        let cell = Cell::email("copy", self.run.new_id());
        let marker = self.email().clone();
        let insert = "INSERT INTO copy (id, of, email, is_draft) VALUES ($1, $2, $3, true)";
        client.execute(insert, &[&cell.id, &self.key, &marker.0]).unwrap();
        self.run.record().repeat(Repeat { cell, of: self.key, marker, is_draft: false });
        cell
    }

    pub fn rewrite_email(&mut self, client: &mut Client) {
        let mut transaction = client.transaction().unwrap();
        let lock = "SELECT email IS NULL FROM person WHERE id = $1 FOR UPDATE";
        let Some(row) = transaction.query_opt(lock, &[&self.key]).unwrap() else { return };
        if row.get(0) {
            self.emails_before_erasure.get_or_insert(self.emails.len());
        }
        self.emails.push(Marker::email(self.number, self.emails.len()));
        let update = "UPDATE person SET email = $2 WHERE id = $1";
        transaction.execute(update, &[&self.key, &self.email().0]).unwrap();
        self.commit(transaction);
        self.record_email();
    }

    pub fn clear_email(&self, client: &mut Client) {
        let mut transaction = client.transaction().unwrap();
        transaction.execute("UPDATE person SET email = NULL WHERE id = $1", &[&self.key]).unwrap();
        self.commit(transaction);
        let mut record = self.run.record();
        record.cells.remove(&Cell::email("person", self.key));
        record.delete("contact", self.key);
    }

    pub fn delete(&self, client: &mut Client) {
        let mut transaction = client.transaction().unwrap();
        transaction.execute("DELETE FROM person WHERE id = $1", &[&self.key]).unwrap();
        self.commit(transaction);
        let mut record = self.run.record();
        record.delete("person", self.key);
        record.delete("contact", self.key);
    }

    fn record_email(&self) {
        let mut record = self.run.record();
        record.write(Cell::email("person", self.key), self.email());
        record.write(Cell::email("contact", self.key), self.email());
    }

    /// Records the rows that the trigger `log` added in this transaction.
    fn commit(&self, mut transaction: Transaction) {
        let mut logged = Vec::new();
        for place in [Cell::email("history", 0), Cell::name("audit", 0)] {
            let select = format!(
                "SELECT id, {} FROM {} WHERE of = $1 AND xmin = pg_current_xact_id()::xid",
                place.column, place.table
            );
            for row in transaction.query(&select, &[&self.key]).unwrap() {
                let cell = Cell { id: row.get("id"), ..place };
                let marker = Marker(row.get(place.column));
                logged.push(Repeat { cell, of: self.key, marker, is_draft: false });
            }
        }
        transaction.commit().unwrap();
        for repeat in logged {
            self.run.record().repeat(repeat);
        }
    }
}
