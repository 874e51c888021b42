//! Reports a Debezium that is too old for its slot to be trusted.

use p2e2_kafka::debezium::{OLDEST_VERSION, Source, Version};

use super::super::Handle;

/// The newest message decides, as the topics may still hold some from before an upgrade.
#[derive(Default)]
pub struct VersionWatch {
    newest_position: Option<u64>,
    version: Option<Version>,
}

impl VersionWatch {
    pub fn note(&mut self, source: &Source, handle: &Handle) {
        if source.lsn < self.newest_position {
            return;
        }
        self.newest_position = source.lsn;
        let version = source.version();
        if version == self.version {
            return;
        }
        self.version = version;
        let problem = version.filter(|version| *version < OLDEST_VERSION).map(|version| {
            format!(
                "the changes come from Debezium {version}, which can confirm its slot before the brokers have them, so an erasure may miss a copy; upgrade it to {OLDEST_VERSION} or later"
            )
        });
        handle.progress.send_modify(|progress| {
            if let Some(problem) = &problem
                && progress.outdated_source.as_ref() != Some(problem)
            {
                tracing::error!("{problem}");
            }
            progress.outdated_source = problem;
        });
    }
}
