//! Keeps a standby's callers from noticing that it takes over.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;

use super::{Shared, read_body};
use crate::error::Result;

const PATIENCE: Duration = Duration::from_secs(10);

/// Marks the answer to a call that found no term, or whose term ended before it had changed anything.
#[derive(Clone)]
pub struct Unserved;

/// Makes such a call once more in the next term.
pub async fn bridge(daemon: Shared, request: Request, next: Next) -> Result<Response> {
    if daemon.config().state.member.is_none() {
        return Ok(next.run(request).await);
    }
    let (parts, body) = request.into_parts();
    let body = read_body(Request::from_parts(parts.clone(), body)).await?;
    let call = |body: Bytes| next.clone().run(Request::from_parts(parts.clone(), Body::from(body)));

    let mut is_between_terms = daemon.is_between_terms.subscribe();
    let was_between = *is_between_terms.borrow_and_update();
    let response = call(body.clone()).await;
    let met_takeover = was_between || is_between_terms.has_changed().unwrap_or(false);
    if !met_takeover || response.extensions().get::<Unserved>().is_none() {
        return Ok(response);
    }
    let next_term = is_between_terms.wait_for(|is_between| !is_between);
    let _ = tokio::time::timeout(PATIENCE, next_term).await.map(drop);
    Ok(call(body).await)
}
