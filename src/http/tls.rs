//! Serving TLS, with a certificate that a reload can replace.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ServerConfig, crypto};
use tokio_rustls::server::TlsStream;

use crate::config::TlsFiles;
use crate::error::{Error, Kind, Result};

fn unreadable(file: &Path) -> Error {
    Kind::Config.error(format!(
        "{} is not a readable PEM file; see tls_cert and tls_key in [http]",
        file.display()
    ))
}

fn unusable(error: rustls::Error) -> Error {
    Kind::Config.error(format!("tls_cert and tls_key cannot be used: {error}"))
}

/// The first of the chain, as DER.
pub fn own_certificate(TlsFiles { certificate, .. }: &TlsFiles) -> Result<Vec<u8>> {
    Ok(CertificateDer::from_pem_file(certificate).map_err(|_| unreadable(certificate))?.to_vec())
}

pub fn acceptor(TlsFiles { certificate, key }: &TlsFiles) -> Result<TlsAcceptor> {
    let chain = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect)
        .map_err(|_| unreadable(certificate))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|_| unreadable(key))?;
    let config =
        ServerConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_no_client_auth()
            .with_single_cert(chain, key);
    Ok(Arc::new(config.map_err(unusable)?).into())
}

/// Shakes hands with many clients at once, so that a slow one holds up no other.
pub struct Listener {
    tcp: TcpListener,
    acceptor: watch::Receiver<TlsAcceptor>,
    address: SocketAddr,
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Listener {
    pub fn new(
        tcp: TcpListener,
        acceptor: watch::Receiver<TlsAcceptor>,
        address: SocketAddr,
    ) -> Self {
        Self { tcp, acceptor, address, handshakes: JoinSet::new() }
    }
}

impl axum::serve::Listener for Listener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            tokio::select! {
                (stream, peer) = axum::serve::Listener::accept(&mut self.tcp) => {
                    let _ = stream.set_nodelay(true);
                    let handshake = tokio::time::timeout(Duration::from_secs(10), self.acceptor.borrow().accept(stream));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
                Some(done) = self.handshakes.join_next() => if let Ok(Some(connection)) = done {
                    return connection;
                },
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        Ok(self.address)
    }
}
