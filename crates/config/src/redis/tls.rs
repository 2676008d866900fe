//! The `ssl_params` of Ruby's clients.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::Secret;

/// With no authority given, the system's are trusted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tls {
    pub ca_file: Option<PathBuf>,
    pub ca_path: Option<PathBuf>,
    pub cert_store: Option<CertStore>,
    #[serde(alias = "cert_file")]
    pub cert: Option<Pem>,
    #[serde(alias = "key_file")]
    pub key: Option<Pem>,
    pub extra_chain_cert: Vec<Pem>,
    /// OpenSSL's number: 0 accepts any certificate.
    pub verify_mode: Option<u8>,
    pub verify_hostname: Option<bool>,
    pub verify_depth: Option<usize>,
    /// `TLS1_3` rules TLS 1.2 out. Older versions are never spoken.
    pub min_version: Option<String>,
}

/// What the app has put into an `OpenSSL::X509::Store`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CertStore {
    pub certificates: Vec<Pem>,
    pub directories: Vec<PathBuf>,
    pub has_defaults: bool,
}

/// A certificate or key: PEM text, or the path of a file that holds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pem(Secret);

impl Pem {
    pub fn read(&self) -> Result<Vec<u8>, String> {
        match self.0.expose() {
            text if text.contains("-----BEGIN") => Ok(text.into()),
            path => std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}")),
        }
    }
}
