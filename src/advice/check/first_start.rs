//! Checks what a first start needs, to create the schema, the publication and the slot.

use p2e2_postgres::sql::ident;
use tokio_postgres::Client;

use super::{Report, Topic};
use crate::catalog::Model;
use crate::config::{Config, Kafka};
use crate::error::Result;
use crate::follow::publication;
use crate::follow::server::{ServerState, Slot};
use crate::ledger::Installation;

/// What this role may do, and what the server has.
struct Readiness {
    /// Quoted for SQL, as is `database`.
    role: String,
    database: String,
    may_create_in_database: bool,
    may_create_in_schema: bool,
    has_publication: bool,
    has_free_slot: bool,
    is_log_unlimited: bool,
}

impl Readiness {
    async fn read(client: &Client, publication: &str) -> Result<Self> {
        let select = "SELECT quote_ident(current_user) AS role, quote_ident(current_database()) AS database,
                             has_database_privilege(current_database(), 'CREATE') AS may_create_in_database,
                             coalesce(has_schema_privilege(to_regnamespace('p2e2'), 'CREATE'), false) AS may_create_in_schema,
                             EXISTS (SELECT FROM pg_publication WHERE pubname = $1) AS has_publication,
                             (SELECT count(*) FROM pg_replication_slots) < current_setting('max_replication_slots')::int AS has_free_slot,
                             current_setting('max_slot_wal_keep_size') = '-1' AS is_log_unlimited";
        let row = client.query_one(select, &[&publication]).await?;
        Ok(Self {
            role: row.get("role"),
            database: row.get("database"),
            may_create_in_database: row.get("may_create_in_database"),
            may_create_in_schema: row.get("may_create_in_schema"),
            has_publication: row.get("has_publication"),
            has_free_slot: row.get("has_free_slot"),
            is_log_unlimited: row.get("is_log_unlimited"),
        })
    }
}

impl Report {
    pub(super) async fn first_start(
        &mut self,
        client: &Client,
        config: &Config,
        model: &Model,
        server: &ServerState,
    ) -> Result<()> {
        // The publication and the slot share it.
        let name = server.own_name(config);
        let readiness = Readiness::read(client, &name).await?;
        self.schema(client, &readiness).await;

        // Debezium brings its own publication and slot.
        if let Some(kafka) = config.debezium() {
            return self.debezium(client, kafka, model).await;
        }
        self.publication(client, &name, model, server, &readiness).await?;
        self.slot(client, &server.own_slot(config), server, &readiness).await
    }

    async fn schema(&mut self, client: &Client, readiness: &Readiness) {
        let Readiness { role, database, .. } = readiness;
        let may_install = readiness.may_create_in_database || readiness.may_create_in_schema;
        match Installation::find(client).await {
            Err(error) => self.errors.push(error.message),
            Ok(None) if !may_install => self.errors.push(format!(
                "{role} may not create the p2e2 schema; run CREATE SCHEMA p2e2 AUTHORIZATION {role}; or GRANT CREATE ON DATABASE {database} TO {role};"
            )),
            Ok(_) => {}
        }
    }

    async fn debezium(&mut self, client: &Client, kafka: &Kafka, model: &Model) -> Result<()> {
        for table in model.followed().filter(|table| table.is_partitioned()) {
            self.add(Topic::Stream, format!(
                "Debezium shows a row that moves between partitions of {} as a new one, whose cells count as written then",
                table.display
            ));
        }
        if Slot::find(client, &kafka.slot).await?.is_none() {
            self.add(
                Topic::Stream,
                format!(
                    "Debezium's slot {} does not exist; start the connector, or set [kafka] slot",
                    kafka.slot
                ),
            );
        }
        Ok(())
    }

    async fn publication(
        &mut self,
        client: &Client,
        name: &str,
        model: &Model,
        server: &ServerState,
        readiness: &Readiness,
    ) -> Result<()> {
        let unpublishable = publication::unpublishable(client, name, model).await?;
        if unpublishable.is_empty() {
            return Ok(());
        }

        let tables = unpublishable.join(", ");
        let cure = if readiness.has_publication {
            format!("ALTER PUBLICATION {} ADD TABLE {tables};", ident(name))
        } else {
            let options = publication::options(server.version);
            format!("CREATE PUBLICATION {} FOR TABLE {tables} WITH {options};", ident(name))
        };
        let role = &readiness.role;
        let some = self.listed(&unpublishable);
        self.errors
            .push(format!("{role} may not publish {some}; have an administrator run {cure}"));
        Ok(())
    }

    async fn slot(
        &mut self,
        client: &Client,
        name: &str,
        server: &ServerState,
        readiness: &Readiness,
    ) -> Result<()> {
        if !readiness.has_free_slot && Slot::find(client, name).await?.is_none() {
            self.errors.push("every replication slot is in use; raise max_replication_slots and restart PostgreSQL".into());
        }
        if readiness.is_log_unlimited {
            self.add(Topic::Server, "max_slot_wal_keep_size is unlimited, so the log grows for as long as the daemon is stopped; with a limit, p2e2 resyncs instead".into());
            if let Some(service) = server.service {
                let step = format!(
                    "set max_slot_wal_keep_size {}, if it is offered there",
                    service.place_of_settings()
                );
                self.add(Topic::Server, service.untested(&step));
            }
        }
        Ok(())
    }
}
