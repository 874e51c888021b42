//! The HTTP API and the dashboard's files.

mod access;
mod dashboard;
mod operations;
mod purges;
mod reload;
mod requests;
mod search;
mod takeover;
pub mod tls;
mod traces;

use std::net::SocketAddr;
use std::sync::Arc;

use access::Caller;
pub use access::stored_token;
use axum::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Extension, Json, Router, middleware};
pub use operations::NewHolds;
pub use purges::{NewPurge, Purges};
pub use reload::{Control, Door, Reloaded, on_loopback};
pub use requests::Approval;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::net::TcpListener;

use crate::daemon::Daemon;
use crate::daemon::intake::{MAX_BODY_MB, parse};
use crate::error::{Error, Kind, Result, file_error};

/// Holds the address that the daemon listens on, for the command line to find a chosen port.
pub const ADDRESS_FILE: &str = "address";

type Shared = State<Arc<Daemon>>;

pub struct Server {
    listener: TcpListener,
    router: Router,
    pub door: Arc<Door>,
    pub address: SocketAddr,
}

impl Server {
    pub async fn bind(daemon: &Arc<Daemon>) -> Result<Self> {
        let settings = &daemon.config().http;
        let folder = &daemon.config().state.dir;
        let unusable = |error| {
            Kind::Config.error(format!(
                "cannot listen on {}: {error}; set another [http] listen",
                settings.listen
            ))
        };
        let listener = TcpListener::bind(settings.listen).await.map_err(unusable)?;
        let address = listener.local_addr().map_err(unusable)?;
        let door = Arc::new(Door::new(daemon.clone(), address)?);
        let router = router(daemon.clone(), door.clone());
        std::fs::write(folder.join(ADDRESS_FILE), address.to_string())
            .map_err(file_error(folder))?;
        Ok(Self { listener, router, door, address })
    }

    pub async fn serve(self) {
        use axum::serve::ListenerExt;
        // Neither form ever returns: each waits and accepts again after an error.
        let _ = match &self.door.acceptor {
            Some(acceptor) => {
                let listener =
                    tls::Listener::new(self.listener, acceptor.subscribe(), self.address);
                axum::serve(listener, self.router).await
            }
            None => {
                let listener = self.listener.tap_io(|stream| {
                    let _ = stream.set_nodelay(true);
                });
                axum::serve(listener, self.router).await
            }
        };
    }
}

fn router(daemon: Arc<Daemon>, door: Arc<Door>) -> Router {
    Router::new()
        .route("/v1/plans", post(requests::plan))
        .route("/v1/traces", post(traces::trace))
        .route("/v1/targets", post(requests::resolve))
        .route("/v1/requests", post(requests::file).get(search::list))
        .route("/v1/requests/{id}", get(requests::show).delete(requests::cancel))
        .route("/v1/requests/{id}/retry", post(requests::retry))
        .route("/v1/requests/{id}/approve", post(requests::approve))
        .route("/v1/holds", post(operations::add_holds).get(operations::list_holds))
        .route("/v1/holds/{id}", delete(operations::release_hold))
        .route("/v1/purges", post(purges::file).get(purges::list))
        .route("/v1/purges/{id}", get(purges::show).delete(purges::cancel))
        .route("/v1/status", get(status))
        .route("/v1/me", get(async |Extension(caller): Extension<Caller>| Json(caller)))
        .route("/v1/reload", post(reload))
        .route("/v1/members/{name}", delete(operations::remove_member))
        .route("/v1/history", get(history))
        .route("/v1/schema", get(operations::schema))
        .route("/v1/schedule", get(operations::schedule))
        .route("/v1/expired", get(operations::expired))
        .route("/v1/events", get(operations::events))
        .route("/v1/receipts", get(operations::receipts))
        .route("/v1/receipts/prune", post(operations::prune_receipts))
        .route("/v1/verification", get(operations::verification).post(operations::new_writes))
        .route("/v1/verification/judgements", post(operations::judgements))
        .route("/v1/backup", post(operations::backup))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .fallback(dashboard::file)
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(daemon.clone(), takeover::bridge))
        .layer(middleware::from_fn_with_state(door.clone(), access::guard))
        .layer(Extension(door))
        .layer(DefaultBodyLimit::max(MAX_BODY_MB << 20))
        .with_state(daemon)
}

async fn wrong_method() -> impl IntoResponse {
    let message = "this route does not take that method";
    let body = json!({ "error": { "code": "method_not_allowed", "message": message } });
    (StatusCode::METHOD_NOT_ALLOWED, Json(body))
}

async fn status(State(daemon): Shared) -> impl IntoResponse {
    Json(daemon.status().await)
}

/// A caller who hangs up must not leave it half done.
async fn reload(Extension(door): Extension<Arc<Door>>) -> Result<Json<Reloaded>> {
    let reloading = tokio::spawn(async move { door.reload().await });
    reloading.await.map_err(|_| Kind::Failed.error("reloading panicked"))?.map(Json)
}

async fn history(State(daemon): Shared) -> impl IntoResponse {
    Json(json!({ "samples": daemon.history() }))
}

async fn readiness(State(daemon): Shared) -> impl IntoResponse {
    if daemon.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
    }
}

async fn metrics(State(daemon): Shared) -> impl IntoResponse {
    // Some metrics are only worked out along with the status.
    daemon.status().await;
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], daemon.metrics.render())
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.kind.codes().http_status)
            .unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, Json(self.body())).into_response();
        if self == crate::follow::stopped(()) {
            response.extensions_mut().insert(takeover::Unserved);
        }
        if self.kind == Kind::Unauthorized {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

/// A JSON body, whatever its content type says.
struct Body<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        parse(&read_body(request).await?).map(Self)
    }
}

async fn read_body(request: Request) -> Result<axum::body::Bytes> {
    let bytes = axum::body::Bytes::from_request(request, &()).await;
    bytes.map_err(|rejection| match rejection.status() {
        StatusCode::PAYLOAD_TOO_LARGE => Kind::TooLarge
            .error(format!("a body may have at most {MAX_BODY_MB} MB; split the request")),
        _ => Kind::BadRequest.error("the body could not be read"),
    })
}

/// The query string.
struct Parameters<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Parameters<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let parsed = axum::extract::Query::try_from_uri(&parts.uri);
        parsed
            .map(|query| Self(query.0))
            .map_err(|rejection| Kind::BadRequest.error(rejection.body_text()))
    }
}

/// The `{id}` of a route.
struct Id(uuid::Uuid);

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let parsed = axum::extract::Path::from_request_parts(parts, state).await;
        parsed
            .map(|path| Self(path.0))
            .map_err(|_| Kind::NotFound.error("nothing has this id; ids are UUIDs"))
    }
}
