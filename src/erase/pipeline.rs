//! Sends statements one behind the other, without waiting for the answers in between.
//!
//! A statement that has still to be prepared would be overtaken by the next. So only the last may
//! be unprepared.

use futures_util::TryStreamExt;
use futures_util::future::Either;
use futures_util::stream::FuturesOrdered;

use crate::error::{Kind, Result};

/// Reports the first failure: the later ones only say that it happened.
pub async fn in_order<T>(work: Vec<impl Future<Output = Result<T>>>) -> Result<Vec<T>> {
    work.into_iter().collect::<FuturesOrdered<_>>().try_collect().await
}

/// The same, with something else behind them.
pub async fn followed_by<T, L>(
    work: Vec<impl Future<Output = Result<T>>>,
    last: impl Future<Output = Result<L>>,
) -> Result<(Vec<T>, L)> {
    let mut all = Vec::new();
    for each in work {
        all.push(Either::Left(async { each.await.map(Either::Left) }));
    }
    all.push(Either::Right(Box::pin(async { last.await.map(Either::Right) })));
    let mut answers = Vec::new();
    for answer in in_order(all).await? {
        match answer {
            Either::Left(answer) => answers.push(answer),
            Either::Right(last) => return Ok((answers, last)),
        }
    }
    Err(Kind::Failed.error("a statement had no answer; please report this"))
}
