//! Who may ask, and for what. Every request passes here first.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{self, HeaderMap, HeaderValue};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use posse_config::Web;
use sha2::{Digest, Sha256};

use crate::visit::{Fault, Site};

const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Who is asking, for the log.
#[derive(Clone)]
pub(crate) struct User {
    pub name: String,
    pub address: Option<IpAddr>,
}

pub(crate) async fn check(State(site): State<Arc<Site>>, mut request: Request, next: Next) -> Response {
    let mut response = match admit(&site.web(), request.method(), request.headers()) {
        Ok(name) => {
            let address = request.extensions().get().map(SocketAddr::ip);
            request.extensions_mut().insert(User { name, address });
            next.run(request).await
        }
        Err(fault) if fault.status == StatusCode::UNAUTHORIZED => {
            ([(header::WWW_AUTHENTICATE, r#"Basic realm="Posse", charset="UTF-8""#)], fault).into_response()
        }
        Err(fault) => fault.into_response(),
    };
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// Gives the user's name.
fn admit(web: &Web, method: &Method, headers: &HeaderMap) -> Result<String, Fault> {
    let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    let refuse = |reason: &str| Fault::new(StatusCode::FORBIDDEN, reason);
    let host = text("host").filter(|host| is_ours(web, host));
    let host = host.ok_or_else(|| refuse("this host name is not in posse['web_hosts']"))?;

    let mut user = "anonymous".to_owned();
    if let Some(password) = &web.password {
        // Digests are compared, so the time that it takes says nothing of the password.
        let is_right = |(_, given): &(String, String)| Sha256::digest(given) == Sha256::digest(password.expose());
        let login = text("authorization").and_then(login).filter(is_right);
        user = login.ok_or_else(|| Fault::new(StatusCode::UNAUTHORIZED, "the password is needed, with any name"))?.0;
    }
    if let Some(name) = &web.user_header {
        let named = headers.get(name.as_str()).filter(|value| !value.is_empty());
        user = String::from_utf8_lossy(named.ok_or_else(|| refuse("the proxy has not said who is asking"))?.as_bytes())
            .into();
    }

    // A proxy may rewrite the host, and a browser's own word then still holds.
    let is_same_origin = match text("sec-fetch-site") {
        Some(site) => site == "same-origin",
        None => text("origin").and_then(|origin| origin.split_once("://")).is_some_and(|(_, other)| other == host),
    };
    match *method {
        Method::GET | Method::HEAD => Ok(user),
        _ if web.is_read_only => Err(refuse("this dashboard is read-only")),
        _ if is_same_origin => Ok(user),
        _ => Err(refuse("a change needs a same-origin POST; a script must send this site as its Origin")),
    }
}

/// Another site could point a name of its own at this port, but not an address.
fn is_ours(web: &Web, host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    let own = web.address.iter().filter_map(|address| Some(address.rsplit_once(':')?.0));
    let mut known = web.hosts.iter().map(String::as_str).chain(own).chain(["localhost"]);
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() || known.any(|other| other.eq_ignore_ascii_case(name))
}

fn login(authorization: &str) -> Option<(String, String)> {
    let (_, encoded) = authorization.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let text = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    text.split_once(':').map(|(name, password)| (name.into(), password.into()))
}
