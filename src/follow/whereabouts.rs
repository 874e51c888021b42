//! Finds the rows of holds and waiting requests again, when a table has been read anew.
//!
//! This runs before the scan clears out the records that it did not find. So a row without a
//! record was deleted in the log, and one whose record the scan missed has gone unseen. That one
//! may have a key that prints differently now. Otherwise it is lost.

use foldhash::HashSet;
use p2e2_postgres::sql::printed;

use super::Services;
use crate::catalog::{Arrays, Key, Model, Table};
use crate::error::{Error, Result};
use crate::ids::{ColumnId, Oid, TableId};
use crate::index::{PendingScan, RowId};
use crate::instantiate::{Session, Then, WholeRow};
use crate::ledger::holds::{self, HeldRow, Hold};
use crate::ledger::origins::{self, Origin};
use crate::ledger::requests::{self, Job, Retargeted};
use crate::ledger::{Location, Target};

enum Whereabouts {
    /// The log has shown all that became of it, be that nothing, a new key or its deletion.
    Known,
    /// It has this key in the scanned table, or had when the scan began.
    At(Key),
    /// The log showed its deletion, and its key would be spelt like this now.
    Vacated(Key),
    Lost,
}

/// A table whose scan has just ended.
struct Scanned<'a> {
    session: Session<'a>,
    id: TableId,
    scan: &'a PendingScan,
    /// A migration has given its rows each other's keys.
    has_shuffled_keys: bool,
}

pub async fn update(
    services: &Services,
    model: &Model,
    table: Oid,
    scan: &PendingScan,
    has_shuffled_keys: bool,
) -> Result<()> {
    let Some(id) = model.table_by_oid(table) else { return Ok(()) };
    let client = services.pool.get().await?;
    let session = Session::new(&client, model, &services.index, &services.config());
    let scanned = Scanned { session, id, scan, has_shuffled_keys };
    for hold in holds::list(&client, false).await? {
        scanned.update_hold(&hold).await?;
    }
    for held in holds::held_rows(&client).await? {
        scanned.update_held_row(&held).await?;
    }
    for id in requests::open_with_rows(&client, scanned.table(), scanned.former_table()).await? {
        if let Some(job) = requests::open_job(&client, model, id).await? {
            scanned.update_request(&job).await?;
        }
    }
    Ok(())
}

impl Scanned<'_> {
    fn table(&self) -> &Table {
        &self.session.model.tables[self.id]
    }

    /// The table in whose records the rows' past lies.
    fn former_table(&self) -> Oid {
        self.scan.heritage.as_ref().map_or(self.table().oid, |heritage| heritage.table)
    }

    fn is_about(&self, relation: Oid, name: &str) -> bool {
        let is_gone = self.session.model.table_by_oid(relation).is_none();
        [self.table().oid, self.former_table()].contains(&relation)
            || is_gone && name == self.table().display
    }

    async fn update_hold(&self, hold: &Hold) -> Result<()> {
        if !self.is_about(hold.relation, &hold.location.table) {
            return Ok(());
        }
        let table = self.table();
        match self.find(&hold.location.key, Then::At(hold.placed)).await? {
            Whereabouts::At(key) | Whereabouts::Vacated(key) => {
                holds::rehome(self.session.client, hold, table, &key, self.scan.until).await
            }
            Whereabouts::Known => Ok(()),
            Whereabouts::Lost => holds::mark_lost(self.session.client, hold.id, table).await,
        }
    }

    async fn update_held_row(&self, held: &HeldRow) -> Result<()> {
        if !self.is_about(held.relation, &held.table_name) {
            return Ok(());
        }
        let table = self.table();
        match self.find(&held.key, Then::At(held.seen)).await? {
            Whereabouts::At(key) if key != held.key || held.relation != table.oid => {
                let table_name = table.display.clone();
                let moved = HeldRow { relation: table.oid, table_name, key, ..held.clone() };
                holds::move_row(self.session.client, held, &moved).await
            }
            Whereabouts::At(_) | Whereabouts::Known => Ok(()),
            Whereabouts::Vacated(_) => holds::forget_row(self.session.client, held).await,
            Whereabouts::Lost => holds::mark_lost(self.session.client, held.hold, table).await,
        }
    }

    async fn update_request(&self, job: &Job) -> Result<()> {
        let Some(filed) = &job.filed else { return Ok(()) };
        let then = Then::filed(&self.session, filed)?;
        let own = &job.targets[..filed.own_targets];
        let mut new =
            Retargeted { targets: own.to_vec(), noted: filed.noted.clone(), retired: Vec::new() };
        let with_rows: HashSet<&Target> = job.targets_with_rows().collect();
        for target in &mut new.targets {
            if target.table != self.table().display || !with_rows.contains(target) {
                continue;
            }
            let row = Location::from(target.clone()).row();
            match self.find(&target.key, then).await? {
                Whereabouts::Known => {}
                Whereabouts::At(key) => {
                    if let Some(noted) = &mut new.noted {
                        noted.rekey(&row, &key);
                    }
                    target.key = key;
                }
                // Under its new spelling, the key's row could not be told from the one that went.
                Whereabouts::Vacated(_) | Whereabouts::Lost => {
                    let why = format!(
                        "{row} is lost, as a migration or a gap hides what became of it; ask for it under its present key if it has one, and cancel this request"
                    );
                    return requests::mark_lost(self.session.client, filed.id, &why).await;
                }
            }
        }
        let has_heirs = self.hand_to_heirs(&filed.origins, &mut new).await?;
        let is_clear = origins::ambiguity(&filed.origins, self.session.model).is_none();
        if has_heirs || is_clear && new.targets != own {
            requests::retarget(self.session.client, job, &new).await?;
        }
        Ok(())
    }

    /// Gives the targets to the columns that have taken their names, if each is a copy or empty.
    async fn hand_to_heirs(&self, origins: &[Origin], new: &mut Retargeted) -> Result<bool> {
        let table = self.table();
        let Some(swaps) = origins::swapped_columns(origins, self.session.model, table) else {
            return Ok(false);
        };
        let name = |column: ColumnId| Some(table.columns[column].display.clone());
        for target in new.targets.iter_mut().filter(|target| target.table == table.display) {
            let Some(swap) = swaps.iter().find(|swap| name(swap.old) == target.column) else {
                continue;
            };
            let rows =
                self.session.whole_values(self.id, std::slice::from_ref(&target.key)).await?;
            let is_other = |row: &WholeRow| {
                row.values[swap.new].is_some() && row.values[swap.new] != row.values[swap.old]
            };
            if rows.values().any(is_other) {
                return Ok(false);
            }
            target.column = name(swap.new);
        }
        new.retired = swaps.into_iter().map(|swap| swap.origin).collect();
        Ok(true)
    }

    /// Where the row is that had `key` at `then`.
    async fn find(&self, key: &Key, then: Then) -> Result<Whereabouts> {
        let table = self.table();
        let index = self.session.index;
        let heritage = self.scan.heritage.as_ref();
        let rekeying = heritage.filter(|heritage| heritage.is_rekeyed);

        // What the log showed, under the table and keys that it knew.
        let former = self.former_table();
        let moved = index.follow_key(former, key, |change| then.precedes(change))?;
        let key = moved.map_or(key.clone(), |moved| moved.key);
        if !table.is_located_by_key() {
            if self.has_shuffled_keys {
                return Ok(Whereabouts::Lost);
            }
            return if heritage.is_some() {
                self.look_up(&key).await
            } else {
                Ok(Whereabouts::Known)
            };
        }
        let record = index.row(&RowId::new(former, key.iter()))?;
        let has_heir = former != table.oid
            && (index.row(&RowId::new(table.oid, key.iter()))?.is_some()
                || index.follow_key(table.oid, &key, |_| true)?.is_some());
        if self.has_shuffled_keys {
            // Even the key of a row that was deleted may be another's now.
            return Ok(if record.is_some() {
                Whereabouts::Lost
            } else {
                Whereabouts::Vacated(self.converted(&key).await?.unwrap_or(key))
            });
        }
        // Such a key was given after the swap, and means the new table's row.
        if record.is_none() && has_heir {
            return Ok(Whereabouts::At(key));
        }
        let was_deleted = record.as_ref().is_none_or(|record| record.born.earliest > then.latest());
        if was_deleted && rekeying.is_some() {
            return Ok(match self.converted(&key).await? {
                Some(converted) if converted == key => Whereabouts::Known,
                Some(converted) => Whereabouts::Vacated(converted),
                None => Whereabouts::Lost,
            });
        }
        let Some(record) = record else { return Ok(Whereabouts::Known) };

        // What the scan found.
        if has_heir {
            return Ok(Whereabouts::At(key));
        }
        if former == table.oid && (record.seen >= self.scan.until || self.scan.only.is_some()) {
            return Ok(Whereabouts::Known);
        }
        self.look_up(&key).await
    }

    /// Asks the table itself, which compares keys as their type does.
    async fn look_up(&self, key: &Key) -> Result<Whereabouts> {
        let table = self.table();
        let Some(key) = self.converted(key).await? else { return Ok(Whereabouts::Lost) };
        let arrays = Arrays::of_keys([&key], table.key_length);
        let select = table.spelling_query().to_string();
        let row = self.session.client.query_one(&select, &arrays.parameters()).await?;
        Ok(match row.get::<_, Option<Vec<String>>>(1) {
            Some(address) => Whereabouts::At(table.split_address(address).key),
            None => Whereabouts::Lost,
        })
    }

    /// The key as a cast to its present types makes it, if it fits them.
    async fn converted(&self, key: &Key) -> Result<Option<Key>> {
        let table = self.table();
        let client = self.session.client;
        if key.len() != table.key_length {
            return Ok(None);
        }
        let heritage = self.scan.heritage.as_ref().filter(|_| table.is_located_by_key());
        let mut parts = Vec::new();
        for (place, (part, text)) in table.key().iter().zip(key.iter()).enumerate() {
            let mut casts = vec!["$1::text".to_owned()];
            if let Some(old) = heritage.and_then(|heritage| heritage.key_types.get(place)) {
                let name = "SELECT format_type(oid, $2) FROM pg_type WHERE oid = $1";
                casts.extend(
                    client.query_opt(name, &[&old.oid, &old.modifier]).await?.map(|row| row.get(0)),
                );
            }
            // Without a length, which would cut a key to fit.
            casts.push(part.cast.clone());
            let select = format!("SELECT {}", printed(&casts.join("::")));
            match client.query_one(&select, &[text]).await.map_err(Error::from) {
                Ok(row) => parts.push(row.get(0)),
                Err(error) if error.is_passing() => return Err(error),
                Err(_) => return Ok(None),
            }
        }
        Ok(Some(parts.into()))
    }
}
