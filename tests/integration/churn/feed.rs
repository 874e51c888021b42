//! Where the daemon gets its changes from.

use fastrand::Rng;

use crate::support::World;

pub trait Feed {
    /// Starts to deliver the world's changes, and returns the settings for a daemon to take them.
    fn start(&mut self, world: &World) -> String;

    /// Breaks off and resumes, while the application and the daemon go on.
    fn interrupt(&mut self, world: &World, rng: &mut Rng);

    /// The most milliseconds that a copier rests between transactions. Where erasures take
    /// longer, the same pace would leave far more copies of each person.
    fn copier_rest(&self) -> u64;
}

/// The daemon's own slot, which is interrupted only together with the daemon.
pub struct Replication;

impl Feed for Replication {
    fn start(&mut self, _: &World) -> String {
        String::new()
    }

    fn interrupt(&mut self, _: &World, _: &mut Rng) {}

    fn copier_rest(&self) -> u64 {
        20
    }
}

#[cfg(feature = "kafka")]
pub use debezium::Debezium;

#[cfg(feature = "kafka")]
mod debezium {
    use super::*;
    use crate::churn::pause;
    use crate::support::broker::Broker;
    use crate::support::process::Process;

    /// The shipped connector, with three partitions for each table.
    pub struct Debezium {
        connector: Option<Process>,
        broker: Broker,
        interruptions: usize,
    }

    impl Debezium {
        pub fn new() -> Self {
            Self { connector: None, broker: Broker::new(), interruptions: 0 }
        }
    }

    impl Feed for Debezium {
        fn start(&mut self, world: &World) -> String {
            self.connector = Some(self.broker.debezium(world));
            self.broker.changes_of(world)
        }

        /// Crashes and orderly stops take turns. After a crash, the connector sends again all that
        /// came after its last stored offset.
        fn interrupt(&mut self, world: &World, rng: &mut Rng) {
            pause(rng, 5000);
            let connector = self.connector.take().unwrap();
            if self.interruptions.is_multiple_of(2) {
                connector.crash();
            } else {
                drop(connector);
            }
            self.interruptions += 1;
            self.connector = Some(self.broker.debezium(world));
        }

        fn copier_rest(&self) -> u64 {
            300
        }
    }
}
