//! Sends to one topic, and shows in `status` what keeps that from working.

use std::time::Duration;

use p2e2_kafka::{Outgoing, SendError, Sender, Settings};
use prometheus_client::metrics::counter::Counter;

use super::RETRY_AFTER;
use crate::daemon::Daemon;

/// A shorter wait for the brokers is nothing to report.
const USUAL_WAIT: Duration = Duration::from_secs(3);

pub struct Courier<'a> {
    daemon: &'a Daemon,
    settings: &'a Settings,
    topic: &'a str,
    /// Names its problem in `status`.
    doing: &'static str,
    errors: Counter,
    sender: Option<Sender>,
    shows_refusal: bool,
}

#[derive(PartialEq)]
pub enum Delivery {
    Confirmed,
    TooLarge,
}

impl<'a> Courier<'a> {
    pub fn new(
        daemon: &'a Daemon,
        settings: &'a Settings,
        topic: &'a str,
        doing: &'static str,
        errors: Counter,
    ) -> Self {
        Self { daemon, settings, topic, doing, errors, sender: None, shows_refusal: false }
    }

    /// Tries for as long as it takes, unless trying again cannot help.
    pub async fn deliver(&mut self, message: Outgoing) -> Delivery {
        let messages = [message];
        loop {
            match self.try_once(&messages).await {
                Ok(()) => return Delivery::Confirmed,
                Err(SendError::TooLarge) => return Delivery::TooLarge,
                Err(error) => {
                    self.show(&format!("messages for {} are refused ({error})", self.topic));
                    self.shows_refusal = true;
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }

    /// After an error, any number of the first messages may have arrived.
    pub async fn try_once(&mut self, messages: &[Outgoing]) -> Result<(), SendError> {
        // A sender that has failed takes nothing more, so it is not put back.
        let sender = match self.sender.take() {
            Some(sender) => sender,
            None => Sender::new(self.settings)?,
        };
        if let Err(error) = self.wait_for(sender.send(self.topic, messages)).await {
            self.errors.inc();
            return Err(error);
        }
        self.sender = Some(sender);
        self.shows_refusal = false;
        self.daemon.set_problem(self.doing, None);
        Ok(())
    }

    async fn wait_for<T>(&self, sending: impl Future<Output = T>) -> T {
        let mut sending = std::pin::pin!(sending);
        if let Ok(sent) = tokio::time::timeout(USUAL_WAIT, &mut sending).await {
            return sent;
        }
        // A refusal says more, and taking turns with it would fill the log.
        if !self.shows_refusal {
            self.show(&format!("the brokers have not confirmed messages for {}", self.topic));
        }
        sending.await
    }

    fn show(&self, cause: &str) {
        let cure = "see that the brokers run, that the topic exists, and that p2e2's principal may write to it";
        self.daemon.set_problem(self.doing, Some(format!("{}: {cause}; {cure}", self.doing)));
    }
}
