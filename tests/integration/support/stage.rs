//! A stand-in for Debezium, for tests that must choose what reaches which partition and when.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::Duration;

use p2e2_kafka::rdkafka::admin::{
    AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication,
};
use p2e2_kafka::rdkafka::client::DefaultClientContext;
use p2e2_kafka::rdkafka::consumer::{BaseConsumer, Consumer};
use p2e2_kafka::rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use p2e2_kafka::rdkafka::{ClientConfig, Offset, TopicPartitionList};
use serde_json::{Value, json};

use super::World;
use super::broker::Broker;

const PATIENCE: Duration = Duration::from_secs(30);

pub struct Stage {
    pub world: World,
    pub broker: Broker,
    producer: BaseProducer,
    admin: AdminClient<DefaultClientContext>,
    /// Held while a change is on its way, which the slot must not confirm.
    slot: Arc<Mutex<()>>,
    is_over: Arc<AtomicBool>,
    confirmer: Option<JoinHandle<()>>,
}

/// A change as Debezium would send it.
pub struct Message {
    pub topic: String,
    pub key: Option<String>,
    pub value: String,
}

impl Message {
    pub fn send_with(&self, producer: &BaseProducer, partition: i32) {
        let record = BaseRecord::to(&self.topic).partition(partition).payload(&self.value);
        producer.send(BaseRecord { key: self.key.as_ref(), ..record }).unwrap();
        producer.flush(PATIENCE).unwrap();
    }
}

fn client_of(broker: &Broker) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", broker.address()).set("linger.ms", "0");
    config
}

fn wait<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

impl Stage {
    /// Configured, and not yet started.
    pub fn new(schema: &str, config: &str) -> Self {
        let broker = Broker::new();
        let world = World::new(schema);
        let name = world.database.clone();
        world.sql("CREATE PUBLICATION debezium FOR TABLES IN SCHEMA public");
        world.sql(&format!("SELECT pg_create_logical_replication_slot('{name}', 'pgoutput')"));
        let slot = Arc::new(Mutex::new(()));
        let is_over = Arc::new(AtomicBool::new(false));
        let confirmer = std::thread::spawn({
            let (slot, is_over) = (slot.clone(), is_over.clone());
            let mut client = world.connect();
            let confirm =
                format!("SELECT pg_replication_slot_advance('{name}', pg_current_wal_lsn())");
            move || {
                while !is_over.load(Ordering::Relaxed) {
                    drop(slot.lock().map(|_held| client.batch_execute(&confirm)));
                    std::thread::sleep(Duration::from_millis(30));
                }
            }
        });
        let producer = client_of(&broker).create().unwrap();
        let admin = client_of(&broker).create().unwrap();
        let stage =
            Self { world, broker, producer, admin, slot, is_over, confirmer: Some(confirmer) };
        stage.configure(&stage.broker.address(), config);
        stage
    }

    pub fn configure(&self, brokers: &str, config: &str) {
        self.world.configure(&format!(
            "[kafka]\nbrokers = '{brokers}'\nchanges = ['^shop\\..*']\nslot = '{}'\n{config}",
            self.world.database
        ));
    }

    pub fn create_topics(&self, topics: &[&str], partitions: i32, settings: &[(&str, &str)]) {
        let topic = |name| NewTopic {
            config: settings.to_vec(),
            ..NewTopic::new(name, partitions, TopicReplication::Fixed(1))
        };
        let topics = Vec::from_iter(topics.iter().copied().map(topic));
        for created in wait(self.admin.create_topics(&topics, &AdminOptions::new())).unwrap() {
            created.unwrap();
        }
    }

    pub fn delete_topic(&self, topic: &str) {
        wait(self.admin.delete_topics(&[topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    pub fn grow_topic(&self, topic: &str, partitions: usize) {
        let wanted = [NewPartitions::new(topic, partitions)];
        wait(self.admin.create_partitions(&wanted, &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
    }

    /// Does what retention does.
    pub fn drop_records_before(&self, topic: &str, offset: i64) {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(topic, 0, Offset::Offset(offset)).unwrap();
        wait(self.admin.delete_records(&list, &AdminOptions::new())).unwrap();
    }

    /// What the daemon has told its group, which it does once its index is on disk.
    pub fn committed(&self, topic: &str, partition: i32) -> Option<i64> {
        let group = format!("p2e2_{}", self.world.database);
        let consumer: BaseConsumer =
            client_of(&self.broker).set("group.id", group).create().unwrap();
        let mut list = TopicPartitionList::new();
        list.add_partition(topic, partition);
        consumer.committed_offsets(list, PATIENCE).unwrap().elements()[0].offset().to_raw()
    }

    /// One that has learnt nothing of the topics yet.
    pub fn new_producer(&self) -> BaseProducer {
        client_of(&self.broker).create().unwrap()
    }

    pub fn transactional_producer(&self, id: &str) -> BaseProducer {
        let producer: BaseProducer =
            client_of(&self.broker).set("transactional.id", id).create().unwrap();
        producer.init_transactions(PATIENCE).unwrap();
        producer
    }

    pub fn hold_slot(&self) -> MutexGuard<'_, ()> {
        self.slot.lock().unwrap()
    }

    /// Runs an INSERT or UPDATE of one row, and gives its message without sending it.
    pub fn commit(&self, sql: &str) -> Message {
        let words = Vec::from_iter(sql.split(' '));
        let (op, table) = if words[0] == "INSERT" { ("c", words[2]) } else { ("u", words[1]) };
        let written = self.world.one(&format!(
            "{sql} RETURNING jsonb_build_array(to_jsonb({table}), tableoid::regclass::text, pg_current_wal_insert_lsn() - '0/0')"
        ));
        let [row, leaf, position]: [Value; 3] = serde_json::from_str(&written).unwrap();
        let source = json!({
            "name": "shop", "db": self.world.database, "schema": "public", "table": leaf,
            "ts_ms": jiff::Timestamp::now().as_millisecond(), "lsn": position,
            "sequence": format!("[\"{position}\",\"{position}\"]"),
        });
        Message {
            topic: format!("shop.public.{}", super::text(&leaf)),
            key: Some(json!({ "id": row["id"] }).to_string()),
            value: json!({ "op": op, "after": row, "source": source }).to_string(),
        }
    }

    /// Commits each line, and sends its message to partition 0.
    pub fn write(&self, lines: &str) {
        let _slot = self.hold_slot();
        for sql in lines.lines() {
            self.commit(sql.trim()).send_with(&self.producer, 0);
        }
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        let _ = self.confirmer.take().map(JoinHandle::join);
    }
}
