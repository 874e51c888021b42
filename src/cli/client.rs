//! Calls the daemon that a configuration describes.

use std::path::Path;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Method, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::{Config, state_folder_of};
use crate::daemon::intake::MAX_BODY_MB;
use crate::error::{Error, Kind, Result};
use crate::http::{ADDRESS_FILE, Control, on_loopback, stored_token, tls};
use crate::wire::Endpoint;

pub struct Client {
    endpoint: Endpoint,
    /// The user wants JSON.
    pub json: bool,
}

impl Client {
    /// Without a `token`, it signs in with the daemon's own.
    pub fn new(config: &Config, token: Option<&str>, json: bool) -> Result<Self> {
        // Falling back would sign in as someone else.
        if token.is_some_and(|token| token.trim().is_empty()) {
            return Err(Kind::Config
                .error("the token is empty; set --token or P2E2_CLI_TOKEN, or unset it"));
        }
        let token = token.map_or_else(|| stored_token(config), |token| Ok(token.trim().to_owned()));
        let token = token.map_err(|error| {
            let file = config.state.dir.join("token");
            Kind::Unavailable.error(format!(
                "{}: {error}; start the daemon with `p2e2 run`, and run this as its user or with --token",
                file.display()
            ))
        })?;
        let certificate = config.http.tls.as_ref().map(tls::own_certificate).transpose()?;
        Ok(Self {
            endpoint: Endpoint::new(daemon_address(config), token, certificate.as_deref())?,
            json,
        })
    }

    /// One that may only ask for the status and reload, and that works whatever has been done to the
    /// configuration `file`. `None` if this user cannot read the state folder.
    pub fn for_control(file: &Path, json: bool) -> Option<Self> {
        let Control { address, key, certificate } = Control::read(&state_folder_of(file))?;
        Some(Self { endpoint: Endpoint::new(address, key, certificate.as_deref()).ok()?, json })
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, &()).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::POST, path, body).await
    }

    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::DELETE, path, &()).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        let response = self.send(method, path, body).await?;
        let body = response.into_body().collect().await.map_err(|error| self.unreachable(error))?;
        serde_json::from_slice(&body.to_bytes()).map_err(|_| {
            Kind::Failed.error(format!(
                "what answers at {} is not this release of p2e2",
                self.endpoint.address
            ))
        })
    }

    /// A successful response, with its body still to be read.
    pub async fn send(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<Response<Incoming>> {
        let body = if method == Method::POST { serde_json::to_vec(body)? } else { Vec::new() };
        if body.len() > MAX_BODY_MB << 20 {
            let why = format!("a request may have at most {MAX_BODY_MB} MB; split it");
            return Err(Kind::TooLarge.error(why));
        }
        self.endpoint.send(method, path, body).await.map_err(|error| match error.kind {
            Kind::Unauthorized => error
                .kind
                .error("the daemon does not know this token; if it is new, run `p2e2 reload`"),
            _ => error,
        })
    }

    pub fn unreachable(&self, cause: impl std::fmt::Display) -> Error {
        self.endpoint.unreachable(cause)
    }

    /// Prints `value` as JSON if that is wanted, and otherwise as `text` says.
    pub fn show<T: Serialize>(&self, value: &T, text: impl FnOnce(&T) -> String) {
        if self.json {
            say!("{}", serde_json::to_string(value).unwrap_or_default());
        } else {
            say!("{}", text(value).trim_end());
        }
    }
}

fn daemon_address(config: &Config) -> String {
    let mut address = config.http.listen;
    // With port 0 the system chose one, and the daemon wrote it down.
    if address.port() == 0
        && let Ok(text) = std::fs::read_to_string(config.state.dir.join(ADDRESS_FILE))
        && let Ok(chosen) = text.parse()
    {
        address = chosen;
    }
    on_loopback(address).to_string()
}

/// Text as part of a query string.
pub fn encoded(text: &str) -> String {
    let mut encoded = String::new();
    for byte in text.bytes() {
        if byte.is_ascii_alphanumeric() {
            encoded.push(char::from(byte));
        } else {
            encoded += &format!("%{byte:02X}");
        }
    }
    encoded
}
