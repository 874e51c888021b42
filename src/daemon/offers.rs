//! Hands a request whose caller waits straight to the executor, if that is free.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};

use super::Daemon;
use super::intake::Taken;
use super::leader::Connection;
use crate::erase::{self, Engine, at_once};
use crate::error::{Kind, Result};
use crate::follow::Barrier;
use crate::ledger::Answer;
use crate::ledger::requests::{self, Job};

/// An executor that is busy for longer does better with a batch from the queue.
const PATIENCE: Duration = Duration::from_millis(20);
const PATIENCE_FOR_INDEX: Duration = Duration::from_millis(100);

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

enum Reply {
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
    async fn make(&self, job: Job, barrier: Barrier) -> Reply {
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
        let mut reply = Some(self.reply);
        let deliver = |answer| {
            if let Some(reply) = reply.take() {
                let _ = reply.send(Reply::Done(Box::new(answer)));
            }
        };
        let result = at_once::request(engine, leader, self.job, self.barrier, deliver).await;
        if let Some(reply) = reply {
            let _ = reply.send(if result.is_ok() { Reply::Declined } else { Reply::Unknown });
        }
        result.or_else(|error| if error.kind == Kind::Unavailable { Err(error) } else { Ok(()) })
    }
}

impl Daemon {
    /// `None` if the index lags, or anything else is amiss that will show once the request is stored.
    pub(super) async fn quick_barrier(&self) -> Option<Barrier> {
        let engine =
            self.engine().ok().filter(|engine| engine.services.leads && self.is_ready())?;
        let model = engine.services.catalog.model();
        tokio::time::timeout(PATIENCE_FOR_INDEX, erase::catch_up(&engine, &model)).await.ok()?.ok()
    }

    /// `None` if the request has still to be filed.
    pub(super) async fn offer(&self, job: Job, barrier: Barrier) -> Result<Option<Taken>> {
        let id = job.id();
        if let Some(key) = job.filed.as_ref().and_then(|it| it.filing.idempotency_key.as_ref())
            && requests::has_key(&*self.pool.get().await?, key).await?
        {
            return Ok(None);
        }
        Ok(match self.offers.make(job, barrier).await {
            Reply::Done(answer) => Some(Taken::Done(answer)),
            Reply::Declined => None,
            Reply::Unknown => {
                let ended = requests::ended_among(&*self.pool.get().await?, &[id]).await?;
                ended.first().copied().map(Taken::Filed)
            }
        })
    }
}
