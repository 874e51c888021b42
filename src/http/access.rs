//! Who may call what.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;
use uuid::Uuid;

use crate::config::Config;
use crate::digest::sha256;
use crate::error::{Kind, Result, file_error};

/// Hashes, so that comparing takes the same time whatever is presented.
pub struct Tokens {
    full: String,
    read_only: Option<String>,
}

/// The configured token, or the one that the daemon generated.
pub fn stored_token(config: &Config) -> std::io::Result<String> {
    let generated =
        || Ok(std::fs::read_to_string(config.state.dir.join("token"))?.trim().to_owned());
    config.http.token.clone().map_or_else(generated, Ok)
}

impl Tokens {
    pub fn load(config: &Config) -> Result<Self> {
        let file = config.state.dir.join("token");
        let token = match stored_token(config) {
            Ok(token) if !token.is_empty() => token,
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                return Err(file_error(&file)(error));
            }
            _ => {
                let token = format!("{}{}", Uuid::new_v4().simple(), Uuid::new_v4().simple());
                let created = std::fs::OpenOptions::new()
                    .write(true)
                    .create(true)
                    .truncate(true)
                    .mode(0o600)
                    .open(&file);
                created.and_then(|mut out| writeln!(out, "{token}")).map_err(file_error(&file))?;
                token
            }
        };
        Ok(Self {
            full: sha256(&[&token]),
            read_only: config.http.read_token.as_deref().map(|token| sha256(&[token])),
        })
    }

    fn admit(&self, request: &Request) -> Result<()> {
        let header = request
            .headers()
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        let presented = sha256(&[header
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map_or("", |(_, token)| token.trim())]);
        let is = |token: &String| bool::from(token.as_bytes().ct_eq(presented.as_bytes()));
        let only_reads = matches!(*request.method(), Method::GET | Method::HEAD)
            || request.uri().path() == "/v1/plans";
        match (is(&self.full), self.read_only.as_ref().is_some_and(is)) {
            (true, _) => Ok(()),
            (_, true) if only_reads => Ok(()),
            (_, true) => Err(Kind::Forbidden.error("this token may only read and plan")),
            _ => Err(Kind::Unauthorized
                .error("send the daemon's token as `Authorization: Bearer <token>`")),
        }
    }
}

pub async fn guard(
    State(tokens): State<Arc<Tokens>>,
    request: Request,
    next: Next,
) -> Result<Response> {
    if request.uri().path().starts_with("/v1") {
        tokens.admit(&request)?;
    }
    let mut response = next.run(request).await;
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (
            header::CONTENT_SECURITY_POLICY,
            "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        ),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    Ok(response)
}
