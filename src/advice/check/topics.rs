//! Checks that the brokers have the topics that the configuration counts on, and says what the
//! change topics' settings mean for stamps and for old values.

use std::collections::{BTreeMap, BTreeSet};

use p2e2_kafka::{Admin, Brokers, Cleanup, Compaction, Error, Settings};

use super::{Report, Topic};
use crate::catalog::Model;
use crate::config::Kafka;
use crate::follow::debezium::tables::is_named_after;

/// A daemon can be stopped for this long without anyone having done wrong.
const USUAL_OUTAGE: i64 = 3_600_000;

impl Report {
    pub(super) async fn topics(&mut self, kafka: &Kafka, model: &Model) {
        match self.look_at_topics(kafka, model).await {
            Ok(()) => {}
            Err(error @ Error::Settings(_)) => self.errors.push(error.to_string()),
            Err(error) => self.add(Topic::Stream, error.to_string()),
        }
    }

    async fn look_at_topics(&mut self, kafka: &Kafka, model: &Model) -> Result<(), Error> {
        let settings = kafka.client("p2e2-check");
        let partitions = Brokers::new(&settings)?.partitions(|_| true)?;
        let topics = BTreeSet::from_iter(partitions.iter().map(|partition| &*partition.topic));
        for topic in [&kafka.requests, &kafka.dead_letters, &kafka.events].into_iter().flatten() {
            if !topics.contains(topic.as_str()) {
                self.add(Topic::Other, format!(
                    "the topic {topic} does not exist; create it, unless the brokers do on first use"
                ));
            }
        }
        if let Some(topic) = topics.iter().find(|topic| is_named_after(topic, "p2e2", "meta")) {
            self.add(Topic::Other, format!(
                "the topic {topic} holds the key of p2e2's fingerprints; set schema.exclude.list=p2e2 on its connector, and delete the topics of that schema"
            ));
        }
        if kafka.changes.is_empty() {
            return Ok(());
        }
        let is_followed =
            |topic: &&str| kafka.changes.iter().any(|pattern| pattern.is_match(topic));
        let followed = Vec::from_iter(topics.into_iter().filter(is_followed));
        self.change_topics(model, &followed);
        self.cleanups(&settings, &followed).await
    }

    fn change_topics(&mut self, model: &Model, topics: &[&str]) {
        let has_topic = |schema: &str, name: &str| {
            topics.iter().any(|topic| is_named_after(topic, schema, name))
        };
        for table in model.followed().filter(|table| !has_topic(&table.schema, &table.name)) {
            // Debezium gives each partition a topic, unless its publication goes by the root.
            let partitions = &table.facts.partitions;
            let lacking = partitions.iter().filter(|it| !has_topic(&it.schema, &it.name));
            let lacking = Vec::from_iter(lacking.map(|it| format!("{}.{}", it.schema, it.name)));
            let name = if lacking.len() == partitions.len() {
                table.display.clone()
            } else if lacking.is_empty() {
                continue;
            } else {
                format!("{} of {}", self.listed(&lacking), table.display)
            };
            self.add(Topic::Stream, format!(
                "no topic in [kafka] changes is named after {name}; unless it is empty or rerouted, requests wait once it changes"
            ));
        }
    }

    async fn cleanups(&mut self, settings: &Settings, topics: &[&str]) -> Result<(), Error> {
        let cleanups = Admin::new(settings)?.cleanups(topics).await?;
        let mut alike: BTreeMap<Option<Cleanup>, Vec<String>> = BTreeMap::new();
        for &topic in topics {
            alike.entry(cleanups.get(topic).copied()).or_default().push(topic.to_owned());
        }
        for (cleanup, topics) in alike {
            let topics = self.listed(&topics);
            match cleanup {
                Some(cleanup) => {
                    self.risk_of_gaps(&topics, cleanup);
                    self.old_values(&topics, cleanup);
                }
                None => self.add(Topic::Stream, format!(
                    "the settings of {topics} cannot be read, so it is unknown how long they keep changes; grant p2e2's principal DescribeConfigs"
                )),
            }
        }
        Ok(())
    }

    fn risk_of_gaps(&mut self, topics: &str, cleanup: Cleanup) {
        let compaction = cleanup.compaction.map(|compaction| compaction.min_lag);
        for (setting, time) in
            [("retention.ms", cleanup.retention), ("min.compaction.lag.ms", compaction)]
        {
            let Some(time) = time else { continue };
            let finding = format!(
                "{topics}: {setting} is {}; if p2e2 falls further behind, changes can be dropped unread, and stamps widen",
                length(time)
            );
            if time < USUAL_OUTAGE {
                self.add(Topic::Stream, format!("{finding}. Set it above your longest outage"));
            } else {
                self.add(Topic::Retention, finding);
            }
        }
    }

    fn old_values(&mut self, topics: &str, cleanup: Cleanup) {
        // Retention counts from the last record of a segment that is closed.
        let by_retention = cleanup.retention.map(|time| {
            let longest = time.saturating_add(cleanup.segment.unwrap_or(0));
            format!(
                "about {} after they were written (retention.ms and segment.ms)",
                length(longest)
            )
        });
        let by_compaction = match cleanup.compaction {
            Some(Compaction { max_lag: Some(time), .. }) => {
                Some(format!("about {} after the erasure (max.compaction.lag.ms)", length(time)))
            }
            _ => None,
        };
        let limits = Vec::from_iter(by_retention.into_iter().chain(by_compaction));
        if !limits.is_empty() {
            let limits = limits.join(", or ");
            return self.add(
                Topic::Retention,
                format!("{topics}: erased values stay there until {limits}"),
            );
        }
        let setting =
            if cleanup.compaction.is_some() { "max.compaction.lag.ms" } else { "retention.ms" };
        self.add(Topic::Other, format!(
            "{topics}: erased values can stay there for ever; set {setting} within your deadline for erasure"
        ));
    }
}

/// In the largest unit that gives a number from two up.
fn length(millis: i64) -> String {
    let units =
        [(86_400_000, "days"), (3_600_000, "hours"), (60_000, "minutes"), (1000, "seconds")];
    match units.into_iter().find(|(unit, _)| millis / unit >= 2) {
        Some((unit, name)) => format!("{} {name}", millis / unit),
        None => format!("{millis} ms"),
    }
}
