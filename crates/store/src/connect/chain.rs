//! Whether a certificate leads to a trusted authority, by OpenSSL's rules.
//!
//! rustls checks the signatures, but asks nothing of an authority itself. And it has no place for a certificate that is
//! its own authority, or is of X.509 version 1.

use rustls::RootCertStore;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use x509_parser::oid_registry::{OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA};
use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate, X509Version};

/// The most intermediates that are followed.
const LONGEST: usize = 8;
const UNTRUSTED: &str = "is not signed by an authority that Posse was told to trust; see ca_file in ssl_params";

#[derive(Debug)]
pub(super) struct Trust {
    pub authorities: Vec<CertificateDer<'static>>,
    pub most_intermediates: Option<usize>,
    pub algorithms: &'static [&'static dyn SignatureVerificationAlgorithm],
}

pub(super) fn parse<'a>(der: &'a CertificateDer) -> Option<X509Certificate<'a>> {
    X509Certificate::from_der(der).ok().map(|(_, certificate)| certificate)
}

impl Trust {
    /// Says whether an authority on the way limits the names that it may sign. The error's words follow "it".
    pub fn check(&self, leaf: &X509Certificate, presented: &[CertificateDer], now: UnixTime) -> Result<bool, String> {
        if !leaf.validity().is_valid() {
            return Err(format!("is valid only from {} to {}", leaf.validity().not_before, leaf.validity().not_after));
        }
        if !is_for_servers(leaf, false) {
            return Err("is not for a server".into());
        }
        if leaf.subject() == leaf.issuer() && self.authorities.iter().any(|trusted| **trusted == *leaf.as_raw()) {
            return Ok(false);
        }
        let presented = Vec::from_iter(presented.iter().filter_map(parse));
        let mut objection = UNTRUSTED;
        for root in self.authorities.iter().filter_map(parse) {
            let Some(path) = path_to(&root, leaf, &presented) else { continue };
            match self.follow(leaf, &path, now) {
                Ok(()) => return Ok(path.into_iter().any(has_constraints)),
                Err(fault) => objection = fault,
            }
        }
        Err(objection.into())
    }

    /// `path` is the issuers, with the trusted one last.
    fn follow(&self, leaf: &X509Certificate, path: &[&X509Certificate], now: UnixTime) -> Result<(), &'static str> {
        let Some((root, intermediates)) = path.split_last() else { return Err(UNTRUSTED) };
        if self.most_intermediates.is_some_and(|most| intermediates.len() > most) {
            return Err("has a longer chain than verify_depth allows");
        }
        if !path.iter().all(|issuer| issuer.validity().is_valid()) {
            return Err("has an issuer that has expired");
        }
        if !path.iter().zip(0..).all(|(issuer, below)| may_sign(issuer, below)) {
            return Err("has an issuer that may not sign it");
        }
        if leaf.version() == X509Version::V1 || leaf.is_ca() {
            let is_weak = [OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA].contains(&leaf.signature_algorithm.algorithm);
            let is_plain = intermediates.is_empty() && !has_constraints(root) && !is_weak;
            return (is_plain && leaf.verify_signature(Some(root.public_key())).is_ok()).then_some(()).ok_or(UNTRUSTED);
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates([root.as_raw().into()]);
        let (leaf, chain) =
            (leaf.as_raw().into(), Vec::from_iter(intermediates.iter().map(|link| link.as_raw().into())));
        let verify = |leaf| verify_server_cert_signed_by_trust_anchor(&leaf, &roots, &chain, now, self.algorithms);
        ParsedCertificate::try_from(&leaf).and_then(verify).map_err(|error| match error {
            rustls::Error::InvalidCertificate(rustls::CertificateError::BadSignature) => UNTRUSTED,
            _ => "has a chain or an algorithm that Posse cannot accept",
        })
    }
}

/// The issuers from the leaf's up to `root`, going by their names.
fn path_to<'a, 'b>(
    root: &'a X509Certificate<'b>,
    leaf: &X509Certificate,
    presented: &'a [X509Certificate<'b>],
) -> Option<Vec<&'a X509Certificate<'b>>> {
    let (mut path, mut wanted) = (Vec::new(), leaf.issuer().as_raw());
    while wanted != root.subject().as_raw() {
        let issuer =
            presented.iter().find(|link| link.subject().as_raw() == wanted).filter(|_| path.len() < LONGEST)?;
        wanted = issuer.issuer().as_raw();
        path.push(issuer);
    }
    path.push(root);
    Some(path)
}

/// `below` is the number of intermediates between it and the leaf.
fn may_sign(issuer: &X509Certificate, below: u32) -> bool {
    let is_authority = match issuer.basic_constraints() {
        Ok(Some(limits)) => limits.value.ca && limits.value.path_len_constraint.is_none_or(|most| below <= most),
        _ => issuer.version() == X509Version::V1,
    };
    is_authority && is_for_servers(issuer, true)
}

fn is_for_servers(certificate: &X509Certificate, as_issuer: bool) -> bool {
    certificate.extensions().iter().all(|extension| match extension.parsed_extension() {
        ParsedExtension::ExtendedKeyUsage(usage) => usage.server_auth,
        ParsedExtension::KeyUsage(usage) if as_issuer => usage.key_cert_sign(),
        ParsedExtension::KeyUsage(usage) => {
            usage.digital_signature() || usage.key_encipherment() || usage.key_agreement()
        }
        ParsedExtension::NSCertType(kind) => as_issuer || kind.ssl_server(),
        ParsedExtension::UnsupportedExtension { .. } | ParsedExtension::ParseError { .. } => !extension.critical,
        _ => true,
    })
}

fn has_constraints(certificate: &X509Certificate) -> bool {
    !matches!(certificate.name_constraints(), Ok(None))
}
