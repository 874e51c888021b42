//! libpq's `sslmode` on rustls.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, crypto};

use crate::certificate::{Roots, Verifier};
use crate::conninfo::Server;
use crate::error::invalid_url;
use crate::{Error, ErrorClass};

const SYSTEM_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl SslMode {
    const ALL: [Self; 6] =
        [Self::Disable, Self::Allow, Self::Prefer, Self::Require, Self::VerifyCa, Self::VerifyFull];

    pub fn name(self) -> &'static str {
        match self {
            Self::Disable => "disable",
            Self::Allow => "allow",
            Self::Prefer => "prefer",
            Self::Require => "require",
            Self::VerifyCa => "verify-ca",
            Self::VerifyFull => "verify-full",
        }
    }

    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::ALL.into_iter().find(|mode| mode.name() == text).ok_or_else(|| {
            invalid_url("needs sslmode disable, allow, prefer, require, verify-ca or verify-full")
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Transport {
    Plain,
    Encrypted,
}

/// How to connect to one server.
pub(crate) struct Attempts {
    pub first: Transport,
    /// For when the server was reached, and the handshake or the login was refused.
    pub fallback: Option<Transport>,
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub mode: SslMode,
    pub root_certificates: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

/// The file of the authorities that this machine trusts.
pub(crate) fn system_roots() -> Option<PathBuf> {
    SYSTEM_BUNDLES.iter().map(PathBuf::from).find(|file| file.exists())
}

impl Tls {
    pub fn attempts(&self, server: &Server) -> Attempts {
        use Transport::{Encrypted, Plain};
        let mode = if server.is_socket() { SslMode::Disable } else { self.mode };
        match mode {
            SslMode::Disable => Attempts { first: Plain, fallback: None },
            SslMode::Allow => Attempts { first: Plain, fallback: Some(Encrypted) },
            SslMode::Prefer => Attempts { first: Encrypted, fallback: Some(Plain) },
            SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => {
                Attempts { first: Encrypted, fallback: None }
            }
        }
    }

    /// As in libpq, the weaker modes check the chain too if there is a file of roots.
    fn roots(&self) -> Result<Option<Roots>, Error> {
        let must_verify = self.mode >= SslMode::VerifyCa;
        match &self.root_certificates {
            _ if self.mode == SslMode::Disable => Ok(None),
            Some(file) if must_verify || file.exists() => Ok(Some(Roots::new(certificates(file)?))),
            None if must_verify => Err(invalid_url("needs sslrootcert for this sslmode")),
            _ => Ok(None),
        }
    }

    pub fn client_config(&self) -> Result<ClientConfig, Error> {
        let provider = Arc::new(crypto::aws_lc_rs::default_provider());
        let verifier = Verifier {
            roots: self.roots()?,
            checks_name: self.mode == SslMode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::new(ErrorClass::Other, error.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        match (&self.certificate, &self.key) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(certificate), Some(file)) => {
                let key = PrivateKeyDer::from_pem_file(file).map_err(|_| unreadable(file))?;
                let config = builder.with_client_auth_cert(certificates(certificate)?, key);
                config.map_err(|_| invalid_url("has an sslkey that does not fit its sslcert"))
            }
            _ => Err(invalid_url("needs both sslcert and sslkey, or neither")),
        }
    }
}

fn unreadable(file: &Path) -> Error {
    invalid_url(format!("names {}, which is not a readable PEM file", file.display()))
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
    found.map_err(|_| unreadable(file))
}
