//! Takes a new configuration while the stream and the requests go on.

use std::sync::Arc;

use super::Daemon;
use crate::catalog::Model;
use crate::config::Config;
use crate::error::{Kind, Result};
use crate::follow::publication;
use crate::follow::server::ServerState;
use crate::ledger;

impl Daemon {
    /// After an error, the daemon goes by the configuration that it had. The follower notices the
    /// new model as it does one after a migration.
    pub async fn adopt(&self, config: Arc<Config>) -> Result<()> {
        let mut client = self.pool.get().await?;
        let server = ServerState::read(&client).await?;
        if let Some(obstacle) = server.obstacles(&config).into_iter().next() {
            return Err(obstacle);
        }

        // A table that cannot be followed would stop the stream.
        let require_followable = async |model: &Model| {
            if config.debezium().is_some() {
                let published = publication::in_any_publication(&client, model).await;
                return published.map(drop).map_err(|error| Kind::Config.error(error));
            }
            let name = server.own_name(&config);
            let tables = publication::unpublishable(&client, &name, model).await?.join(", ");
            if tables.is_empty() {
                return Ok(());
            }
            Err(Kind::Config.error(format!(
                "this role may not publish {tables}; have an administrator run ALTER PUBLICATION {name} ADD TABLE {tables}"
            )))
        };
        let model = self.catalog.adopt(&client, config.clone(), require_followable).await?;

        // The next term or model would do this too.
        if self.engine().is_ok_and(|engine| engine.services.leads)
            && let Err(error) = ledger::publish_settings(&mut client, &config, &model).await
        {
            tracing::warn!("the SQL functions still go by the earlier settings: {error}");
        }
        Ok(())
    }
}
