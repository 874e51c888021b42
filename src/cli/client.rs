//! Calls the daemon that a configuration describes.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Method, Request, Response, header};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::http::{ADDRESS_FILE, stored_token, tls};

pub struct Client {
    address: SocketAddr,
    token: String,
    tls: Option<tokio_rustls::TlsConnector>,
    /// The user wants JSON.
    pub json: bool,
}

impl Client {
    pub fn new(config: &Config, json: bool) -> Result<Self> {
        let chosen = std::fs::read_to_string(config.state.dir.join(ADDRESS_FILE))
            .ok()
            .and_then(|text| text.parse().ok());
        let mut address: SocketAddr =
            chosen.filter(|_| config.http.listen.port() == 0).unwrap_or(config.http.listen);
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let token = stored_token(config).map_err(|error| {
            let file = config.state.dir.join("token");
            Kind::Unavailable.error(format!(
                "{}: {error}; start the daemon with `p2e2 run`, and run this as its user",
                file.display()
            ))
        })?;
        let tls = config
            .http
            .tls
            .as_ref()
            .map(|(certificate, _)| tls::connector(certificate))
            .transpose()?;
        Ok(Self { address, token, tls, json })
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
        let bytes = response
            .into_body()
            .collect()
            .await
            .map_err(|error| self.unreachable(error))?
            .to_bytes();
        serde_json::from_slice(&bytes).map_err(|_| {
            Kind::Failed
                .error(format!("what answers at {} is not this release of p2e2", self.address))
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
        if body.len() > crate::daemon::intake::MAX_BODY_MB << 20 {
            return Err(Kind::TooLarge.error(format!(
                "a request may have at most {} MB; split it",
                crate::daemon::intake::MAX_BODY_MB
            )));
        }
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, self.address.to_string());
        let request = request
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .body(Full::new(Bytes::from(body)));
        let request = request.map_err(|error| Kind::BadRequest.error(error))?;
        let exchange = async {
            let stream = TcpStream::connect(self.address).await?;
            stream.set_nodelay(true)?;
            match &self.tls {
                Some(tls) => {
                    exchange(tls.connect(self.address.ip().into(), stream).await?, request).await
                }
                None => exchange(stream, request).await,
            }
        };
        let response = exchange.await.map_err(|error| self.unreachable(error))?;
        if response.status().is_success() {
            return Ok(response);
        }
        let status = response.status();
        let body = response
            .into_body()
            .collect()
            .await
            .ok()
            .and_then(|body| serde_json::from_slice::<Value>(&body.to_bytes()).ok());
        let said = &body.unwrap_or_default()["error"];
        let error = Kind::from_code(said["code"].as_str().unwrap_or_default())
            .error(said["message"].as_str().unwrap_or(status.as_str()));
        Err(Error { target: said["target"].as_u64().map(|target| target as usize), ..error })
    }

    pub fn unreachable(&self, cause: impl std::fmt::Display) -> Error {
        Kind::Unavailable.error(format!(
            "the daemon at {} does not answer ({cause}); start it with `p2e2 run`",
            self.address
        ))
    }

    /// Prints `value` as JSON if that is wanted, and otherwise as `text` says.
    pub fn show<T: Serialize>(&self, value: &T, text: impl FnOnce(&T) -> String) {
        say!(
            "{}",
            if self.json {
                serde_json::to_string(value).unwrap_or_default()
            } else {
                text(value).trim_end().to_owned()
            }
        );
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> std::io::Result<Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream))
        .await
        .map_err(std::io::Error::other)?;
    tokio::spawn(connection);
    sender.send_request(request).await.map_err(std::io::Error::other)
}

/// Text as part of a query string.
pub fn encoded(text: &str) -> String {
    text.bytes()
        .map(|byte| {
            if byte.is_ascii_alphanumeric() {
                char::from(byte).to_string()
            } else {
                format!("%{byte:02X}")
            }
        })
        .collect()
}
