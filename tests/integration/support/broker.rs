//! A broker process and Debezium, from what `./dev test` installs.

use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use p2e2_kafka::{Assignment, Brokers, Outgoing, Reader, Record, Sender, Settings};
use serde_json::Value;

use super::process::{Process, free_port};
use super::{World, eventually};

pub struct Broker {
    process: Option<Process>,
    folder: tempfile::TempDir,
    port: String,
}

impl Broker {
    pub fn new() -> Self {
        let installed = PathBuf::from(
            std::env::var_os("P2E2_RIG")
                .expect("the broker is not installed; run the tests with ./dev test"),
        );
        let folder = tempfile::tempdir().unwrap();
        for part in ["packages", "lib", "classes"] {
            std::os::unix::fs::symlink(installed.join(part), folder.path().join(part)).unwrap();
        }
        let mut broker = Self { process: None, folder, port: free_port().to_string() };
        broker.start();
        broker
    }

    fn rig(&self, action: &str, more: &[&str]) -> Process {
        let rig = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/rig/rig");
        Process::start(
            &rig,
            &[&[action, self.folder.path().to_str().unwrap(), &self.port], more].concat(),
            &self.folder.path().join(action),
        )
    }

    pub fn start(&mut self) {
        self.process = Some(self.rig("broker", &[]));
        eventually("the broker listens", || TcpStream::connect(self.address()).is_ok());
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Starts again with no topics.
    pub fn wipe(&mut self) {
        self.stop();
        std::fs::remove_dir_all(self.folder.path().join(format!("broker-{}", self.port))).unwrap();
        self.start();
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// The `[kafka]` section for a daemon that follows [`debezium`](Self::debezium).
    pub fn changes_of(&self, world: &World) -> String {
        format!(
            "[kafka]\nbrokers = '{}'\nchanges = ['^shop\\.public\\..*']\nslot = '{}'\n",
            self.address(),
            world.database
        )
    }

    /// Runs the shipped connector file against the world's database, whose name also names the slot.
    pub fn debezium(&self, world: &World) -> Process {
        let shipped: Value =
            serde_json::from_str(include_str!("../../../connectors/debezium-postgres.json"))
                .unwrap();
        let mut properties: String = shipped["config"]
            .as_object()
            .unwrap()
            .iter()
            .map(|(key, value)| format!("{key}={}\n", super::text(value)))
            .collect();
        let password = world.url.split([':', '@']).nth(2).unwrap();
        properties += &format!(
            "name=shop\ndatabase.hostname=127.0.0.1\ndatabase.port={}\ndatabase.user=postgres\ndatabase.password={password}\n\
             database.dbname={1}\nslot.name={1}\ntopic.creation.default.replication.factor=1\n",
            world.server.port(),
            world.database
        );
        world.write("connector.properties", properties);
        self.rig("connect", &[world.path("connector.properties").to_str().unwrap()])
    }

    pub fn settings(&self) -> Settings {
        Settings { brokers: self.address(), group: "tests".into(), properties: [].into() }
    }

    pub fn send(&self, topic: &str, messages: &[Outgoing]) {
        let sender = Sender::new(&self.settings()).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(sender.send(topic, messages)).unwrap();
    }

    pub fn send_texts(&self, topic: &str, texts: &[String]) {
        let message = |text: &String| Outgoing {
            key: text.clone().into(),
            value: Some(text.clone().into()),
            headers: Vec::new(),
        };
        self.send(topic, &texts.iter().map(message).collect::<Vec<_>>());
    }

    /// All that a topic holds now.
    pub fn read(&self, topic: &str) -> Vec<Record> {
        let reader = Reader::new(&self.settings()).unwrap();
        let brokers = Brokers::new(&self.settings()).unwrap();
        let partitions = brokers.partitions(|name| name == topic).unwrap();
        let count: i64 = brokers.ends(&partitions).unwrap().values().sum();
        let from_start =
            partitions.iter().map(|partition| Assignment { partition, start: Some(0) });
        reader.assign(from_start).unwrap();
        let records = (0..count)
            .map(|_| super::until("a record arrives", || reader.poll(Duration::from_millis(100))))
            .collect();
        reader.close();
        records
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log =
                std::fs::read_to_string(self.folder.path().join("connect")).unwrap_or_default();
            eprintln!(
                "Debezium's log ends:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(2000))..]
            );
        }
    }
}
