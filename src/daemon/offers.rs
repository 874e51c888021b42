//! Hands a request whose caller waits straight to the executor, if that is free.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};

use super::leader::Connection;
use crate::erase::Engine;
use crate::erase::at_once::{self, Attempt};
use crate::error::{Kind, Result};
use crate::follow::Barrier;
use crate::ledger::Answer;
use crate::ledger::requests::Job;

/// An executor that is busy for longer does better with a batch from the queue.
const PATIENCE: Duration = Duration::from_millis(20);

pub struct Offers {
    sender: mpsc::Sender<Offer>,
    /// The executor of the term has it.
    pub(super) receiver: Mutex<mpsc::Receiver<Offer>>,
}

pub(super) struct Offer {
    job: Job,
    barrier: Barrier,
    /// Whoever sets this first has the job: the executor, or the caller who takes it back.
    is_taken: Arc<AtomicBool>,
    reply: oneshot::Sender<Reply>,
}

pub enum Reply {
    Done(Box<Answer>),
    /// Nothing has changed.
    Declined,
    /// It failed, perhaps after its commit.
    Unknown,
}

impl Default for Offers {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(1);
        Self { sender, receiver: Mutex::new(receiver) }
    }
}

impl Offers {
    pub async fn make(&self, job: Job, barrier: Barrier) -> Reply {
        let is_taken = Arc::new(AtomicBool::new(false));
        let (reply, mut answer) = oneshot::channel();
        if self.sender.try_send(Offer { job, barrier, is_taken: is_taken.clone(), reply }).is_err()
        {
            return Reply::Declined;
        }
        let reply = match tokio::time::timeout(PATIENCE, &mut answer).await {
            Ok(reply) => reply,
            Err(_) if is_taken.swap(true, Ordering::AcqRel) => answer.await,
            Err(_) => return Reply::Declined,
        };
        reply.unwrap_or(Reply::Unknown)
    }
}

impl Offer {
    /// Fails only if the term must end. Any other fault shows when the request runs from the queue.
    pub async fn serve(self, engine: &Engine, leader: &Connection) -> Result<()> {
        if self.is_taken.swap(true, Ordering::AcqRel) {
            return Ok(());
        }
        let reply = match at_once::attempt(engine, leader, self.job, self.barrier).await {
            Ok(Attempt::Done(answer)) => Reply::Done(answer),
            Ok(_) => Reply::Declined,
            Err(error) if error.kind == Kind::Unavailable => return Err(error),
            Err(_) => Reply::Unknown,
        };
        let _ = self.reply.send(reply);
        Ok(())
    }
}
