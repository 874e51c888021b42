//! Which settings a running daemon cannot change.

use std::path::{Path, PathBuf};

use super::reader::{Item, Source};
use super::{Config, MAX_FILE_MB, State};
use crate::error::{Kind, Result};
use crate::text_file;

impl Config {
    /// Takes those settings over from `running`, and names the ones that differed.
    pub fn keep_fixed_settings(&mut self, running: &Self) -> Result<Vec<String>> {
        let settings = self.fixed_settings().into_iter().zip(running.fixed_settings());
        let changed = settings.filter(|(new, old)| new != old).map(|((key, _), _)| key.to_owned());
        let changed = changed.collect();
        self.database = running.database.clone();
        self.state = running.state.clone();
        self.kafka.clone_from(&running.kafka);
        self.http.listen = running.http.listen;
        if self.http.tls.is_some() != running.http.tls.is_some() {
            self.http.tls.clone_from(&running.http.tls);
        }
        self.require_log_for_enforcing()?;
        Ok(changed)
    }

    /// Only for comparing: some hold passwords.
    fn fixed_settings(&self) -> Vec<(&'static str, String)> {
        let Self { database, state, http, kafka, .. } = self;
        let text = |value: &dyn std::fmt::Debug| format!("{value:?}");
        let kafka = kafka.as_ref().map(|it| {
            let topics = (&it.changes, &it.requests, &it.events, &it.dead_letters);
            text(&(&it.brokers, &it.slot, &it.connector, &it.group, &it.properties, topics))
        });
        vec![
            ("database.url", text(&database.connection().ok().map(|info| info.environment()))),
            ("database.name", text(&database.name)),
            ("database.lock_timeout", text(&database.limits.lock)),
            ("database.statement_timeout", text(&database.limits.statement)),
            ("state.dir", text(&state.dir)),
            ("state.cache_mb", text(&state.cache_bytes)),
            ("state.remember_erased", text(&state.remember_erased)),
            ("state.member", text(&state.member)),
            ("http.listen", text(&http.listen)),
            ("http.tls_cert", text(&http.tls.is_some())),
            ("kafka", text(&kafka)),
        ]
    }
}

/// The state folder that a file names, however wrong the rest of it is.
pub fn state_folder_of(file: &Path) -> PathBuf {
    let text = text_file::read(file, MAX_FILE_MB, Kind::Config).unwrap_or_default();
    let env = |name: &str| std::env::var(name).ok();
    let source = Source::new(file, &text, &env);
    let document = source.parse_as_far_as_possible();
    let root = Item::root(&source, &document);
    let named = root.entry("state").and_then(|state| state.entry("dir")?.path().ok());
    named.unwrap_or_else(|| State::default_folder(root.folder()))
}
