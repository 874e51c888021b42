//! Calls a daemon's HTTP API, for the command line and for another member.

mod pinned;

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Method, Request, Response, header};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::error::{Error, Kind, Result};

const CONNECT_WITHIN: std::time::Duration = std::time::Duration::from_secs(10);

/// No `Debug`: it holds the token.
pub struct Endpoint {
    /// A host and port.
    pub address: String,
    /// What to do if it does not answer.
    pub cure: &'static str,
    token: String,
    tls: Option<tokio_rustls::TlsConnector>,
}

impl Endpoint {
    /// With a `certificate`, in DER, it speaks TLS and trusts only that.
    pub fn new(address: String, token: String, certificate: Option<&[u8]>) -> Result<Self> {
        let tls = certificate.map(pinned::connector).transpose()?;
        Ok(Self { address, cure: "start it with `p2e2 run`", token, tls })
    }

    /// A successful response, with its body still to be read.
    pub async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Response<Incoming>> {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, &self.address)
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .body(Full::new(Bytes::from(body)))
            .map_err(|error| Kind::BadRequest.error(error))?;
        let response =
            self.connect_and_exchange(request).await.map_err(|error| self.unreachable(error))?;
        if !response.status().is_success() {
            return Err(reported_error(response).await);
        }
        Ok(response)
    }

    async fn connect_and_exchange(
        &self,
        request: Request<Full<Bytes>>,
    ) -> std::io::Result<Response<Incoming>> {
        let stream =
            tokio::time::timeout(CONNECT_WITHIN, TcpStream::connect(&self.address)).await??;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => {
                let stream = tls.connect(stream.peer_addr()?.ip().into(), stream).await?;
                exchange(stream, request).await
            }
            None => exchange(stream, request).await,
        }
    }

    pub fn unreachable(&self, cause: impl std::fmt::Display) -> Error {
        Kind::Unavailable.error(format!(
            "the daemon at {} does not answer ({cause}); {}",
            self.address, self.cure
        ))
    }
}

/// The error in a response's body, or its bare status if the body holds none.
async fn reported_error(response: Response<Incoming>) -> Error {
    let status = response.status();
    let body: Value = match response.into_body().collect().await {
        Ok(body) => serde_json::from_slice(&body.to_bytes()).unwrap_or_default(),
        Err(_) => Value::Null,
    };
    error_in(&body).unwrap_or_else(|| Kind::from_code("").error(status.as_str()))
}

pub fn error_in(body: &Value) -> Option<Error> {
    let said = &body["error"];
    Some(Error {
        kind: Kind::from_code(said["code"].as_str().unwrap_or_default()),
        message: said["message"].as_str()?.to_owned(),
        target: said["target"].as_u64().map(|target| target as usize),
    })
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
