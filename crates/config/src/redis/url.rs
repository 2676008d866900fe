//! Redis URLs, as Ruby's clients read them.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::Url;

use super::{Address, Host, Redis, Tls};
use crate::Secret;

impl Redis {
    /// Reads `redis://`, `rediss://` and `unix://` URLs. An error never quotes the URL.
    pub fn from_url(text: &str) -> Result<Self, String> {
        let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let url = Url::parse(&with_host(text.trim()))
            .map_err(|error| format!("not a Redis URL ({error}); try redis://host:6379/0"))?;
        let option = |name: &str| url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned());
        let host = url.host_str().unwrap_or("localhost").trim_matches(['[', ']']);
        let (address, database) = match url.scheme() {
            // To Ruby, `unix://tmp/redis.sock` is a relative path.
            "unix" | "redis+unix" if host != "localhost" => {
                (Address::Unix(decode(&format!("{host}{}", url.path())).into()), option("db"))
            }
            "unix" | "redis+unix" => (Address::Unix(decode(url.path()).into()), option("db")),
            "redis" | "rediss" => {
                let database = Some(url.path().trim_matches('/').to_owned()).filter(|path| !path.is_empty());
                (Address::Tcp(Host { host: host.into(), port: url.port().unwrap_or(6379) }), database.or(option("db")))
            }
            _ => return Err("a Redis URL starts with redis://, rediss:// or unix://".into()),
        };
        // A lone word before the `@` is the password, unless the query has that.
        let (username, password) = match (url.username(), url.password()) {
            (word, None) if option("password").is_none() && !text.contains(":@") => ("", word),
            (name, password) => (name, password.unwrap_or_default()),
        };
        let given = |text: String| Some(text).filter(|text| !text.is_empty());
        let database = database.filter(|number| !number.is_empty()).map_or(Ok(0), |number| number.parse());
        Ok(Self {
            database: database.or(Err("the URL's database must be a number up to 255"))?,
            username: given(decode(username)),
            password: given(decode(password)).or_else(|| option("password")).map(Secret::from),
            other_password: password.contains('+').then(|| decode(&password.replace('+', " ")).into()),
            tls: (url.scheme() == "rediss").then(Tls::default),
            ..Self::at(address)
        })
    }

    /// The URL with its credentials, for `REDIS_URL`. Sentinel has no such form.
    pub fn url(&self) -> Option<Secret> {
        let encode = |part: &str| utf8_percent_encode(part, NON_ALPHANUMERIC).to_string();
        let login = self.password.as_ref().map(|password| {
            format!("://{}:{}@", encode(self.username.as_deref().unwrap_or_default()), encode(password.expose()))
        });
        let url = self.to_string().replacen("://", login.as_deref().unwrap_or("://"), 1);
        (!matches!(self.address, Address::Sentinel { .. })).then_some(url.into())
    }
}

/// Ruby takes a port or a login without a host, and a bare path for a socket. The URL standard takes neither.
fn with_host(text: &str) -> String {
    let Some((scheme, rest)) = text.split_once("://") else {
        return if text.starts_with('/') { format!("unix://{text}") } else { text.into() };
    };
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    let (login, place) = rest.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let has_host = !place.is_empty() && !place.starts_with([':', '/', '?']);
    format!("{scheme}://{login}{}{place}", if has_host { "" } else { "localhost" })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn reads_urls_and_shows_them_without_credentials() {
        for (url, shown, password) in [
            ("redis://", "redis://localhost:6379/0", None),
            ("rediss://me:p%40ss@[::1]:7000/3", "rediss://[::1]:7000/3", Some("p@ss")),
            ("redis://secret@h", "redis://h:6379/0", Some("secret")),
            ("redis://me:@h", "redis://h:6379/0", None),
            ("redis://:7000/1", "redis://localhost:7000/1", None),
            ("redis://:a+b@:7000?db=4", "redis://localhost:7000/4", Some("a+b")),
            ("/run/redis.sock", "unix:///run/redis.sock", None),
            ("unix://tmp/redis.sock", "unix://tmp/redis.sock", None),
            ("unix:///run/redis.sock?db=2", "unix:///run/redis.sock?db=2", None),
            ("unix://:pass@/run/redis.sock", "unix:///run/redis.sock", Some("pass")),
        ] {
            let redis = Redis::from_url(url).unwrap();
            assert_eq!((redis.to_string().as_str(), redis.password.as_ref().map(Secret::expose)), (shown, password));
        }
    }

    #[test]
    fn an_error_does_not_quote_the_url() {
        for url in ["hunter2", "hunter2://h", "redis://:hunter2/x@h", "redis://h/hunter2"] {
            assert!(!Redis::from_url(url).unwrap_err().contains("hunter2"), "{url}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), ..ProptestConfig::default() })]

        #[test]
        fn any_login_survives_a_url(name in ".{1,8}", password in ".{1,16}", database: u8) {
            let redis = Redis { username: Some(name), password: Some(password.into()), database, ..Redis::default() };
            prop_assert_eq!(Redis::from_url(redis.url().unwrap().expose()).unwrap(), redis);
        }
    }
}
