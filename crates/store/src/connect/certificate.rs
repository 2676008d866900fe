//! Checking a server's certificate as OpenSSL does, and so as the app's own client does.

use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use x509_parser::prelude::{GeneralName, X509Certificate};

use super::chain::{Trust, parse};

/// What was wrong with the certificate, in words that follow "it". fred would pass on only a debugging dump.
pub(super) type Objection = Arc<OnceLock<String>>;

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` is OpenSSL's `VERIFY_NONE`, which hosted services with self-signed certificates tell apps to use.
    pub trust: Option<Trust>,
    pub checks_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
    pub objection: Objection,
}

const BAD_KEY: &str = "has a key that is too weak, or is not the server's";

impl Verifier {
    fn check(&self, der: &CertificateDer, chain: &[CertificateDer], name: &str, now: UnixTime) -> Result<(), String> {
        let Some(trust) = &self.trust else { return Ok(()) };
        let leaf = parse(der).ok_or("cannot be read")?;
        let is_constrained = trust.check(&leaf, chain, now)?;
        // rustls holds only the alternative names to an authority's constraints.
        let names = alternative_names(&leaf).or_else(|| (!is_constrained).then(|| common_names(&leaf)));
        match names.unwrap_or_default() {
            names if !self.checks_name || names.iter().any(|pattern| covers(pattern, name)) => Ok(()),
            names => {
                Err(format!("is for {:.200}, not for {name}; see verify_hostname in ssl_params", names.join(", ")))
            }
        }
    }

    /// By the bare key, since rustls would parse the certificate, and refuse version 1.
    fn check_signature(&self, message: &[u8], der: &CertificateDer, signed: &DigitallySignedStruct) -> Checked {
        let certificate = parse(der).ok_or(CertificateError::BadEncoding)?;
        let (key, mapping) = (&certificate.public_key().subject_public_key.data, self.algorithms.mapping);
        let mut algorithms = mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme).flat_map(|(_, all)| *all);
        match algorithms.any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(self.object(BAD_KEY.into())),
        }
    }

    fn object(&self, objection: String) -> Error {
        _ = self.objection.set(objection);
        CertificateError::ApplicationVerificationFailure.into()
    }
}

/// `None` if it names no host and no address there, so that the subject counts.
fn alternative_names(certificate: &X509Certificate) -> Option<Vec<String>> {
    let Ok(extension) = certificate.subject_alternative_name() else { return Some(Vec::new()) };
    let text = |name: &GeneralName| match name {
        GeneralName::DNSName(host) => Some((*host).to_owned()),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(*bytes).map(std::net::IpAddr::from);
            Some(v4.or(<[u8; 16]>::try_from(*bytes).map(Into::into)).map(|ip| ip.to_string()).unwrap_or_default())
        }
        _ => None,
    };
    Some(Vec::from_iter(extension?.value.general_names.iter().filter_map(text))).filter(|names| !names.is_empty())
}

fn common_names(certificate: &X509Certificate) -> Vec<String> {
    certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok().map(str::to_owned)).collect()
}

/// A `*` stands for the whole of a host's first label.
fn covers(pattern: &str, name: &str) -> bool {
    let domain = name.split_once('.').map(|(_, domain)| domain).filter(|_| name.parse::<std::net::IpAddr>().is_err());
    match pattern.strip_prefix("*.").zip(domain) {
        Some((wanted, domain)) => wanted.contains('.') && wanted.eq_ignore_ascii_case(domain),
        None => pattern.eq_ignore_ascii_case(name),
    }
}

type Checked<T = HandshakeSignatureValid> = Result<T, Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Checked<ServerCertVerified> {
        let checked = self.check(leaf, chain, name.to_str().trim_end_matches('.'), now);
        checked.map(|()| ServerCertVerified::assertion()).map_err(|objection| self.object(objection))
    }

    fn verify_tls12_signature(&self, message: &[u8], der: &CertificateDer, signed: &DigitallySignedStruct) -> Checked {
        self.check_signature(message, der, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], der: &CertificateDer, signed: &DigitallySignedStruct) -> Checked {
        let certificate = parse(der).ok_or(CertificateError::BadEncoding)?;
        let key = certificate.public_key().raw.into();
        let checked = rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms);
        checked.map_err(|_| self.object(BAD_KEY.into()))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_one_label_of_a_host() {
        for (pattern, name, expected) in [
            ("Redis.example.com", "redis.example.com", true),
            ("*.example.com", "redis.example.com", true),
            ("*.example.com", "a.redis.example.com", false),
            ("*.example.com", "example.com", false),
            ("*.com", "example.com", false),
            ("*.0.0.1", "127.0.0.1", false),
        ] {
            assert_eq!(covers(pattern, name), expected, "{pattern} and {name}");
        }
    }
}
