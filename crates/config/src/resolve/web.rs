//! Where the dashboard is served, and who may use it.

use std::net::SocketAddr;

use super::output::on_loopback_by_default;
use crate::layers::Layers;
use crate::{Error, Web, WebFlags};

impl Layers<'_> {
    pub(super) fn web(&mut self, flags: &WebFlags) -> Result<Web, Error> {
        let written = self.pick("web_address", flags.web_address.clone(), &["posse['web_address']"])?;
        let address = written.as_deref().map(on_loopback_by_default);
        let is_read_only = flags.web_read_only.then_some(true);
        let prefix: String = self.pick_or("web_prefix", None, &["posse['web_prefix']"], "/".into())?;
        let web = Web {
            password: self.pick("web_password", None, &["POSSE_WEB_PASSWORD", "posse['web_password']"])?,
            user_header: self.pick("web_user_header", None, &["posse['web_user_header']"])?,
            hosts: self.pick("web_hosts", None, &["posse['web_hosts']"])?.unwrap_or_default(),
            prefix: prefix.split('/').filter(|part| !part.is_empty()).flat_map(|part| ["/", part]).collect(),
            is_read_only: self.pick_or("web_read_only", is_read_only, &["posse['web_read_only']"], false)?,
            shows_arguments: self.pick_or("web_show_arguments", None, &["posse['web_show_arguments']"], false)?,
            address: address.clone().flatten(),
        };
        self.require("web_address", address != Some(None), "must be HOST:PORT, or a port")?;
        let is_word = |text: &str, more: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || more.contains(c));
        self.require("web_prefix", is_word(&web.prefix, "/-_.~"), "must be a plain path, such as /admin/posse")?;
        let is_header = web.user_header.as_ref().is_none_or(|name| !name.is_empty() && is_word(name, "-_"));
        self.require("web_user_header", is_header, "must be a header's name, such as X-Forwarded-User")?;
        self.require(
            "web_password",
            web.password.as_ref().is_none_or(|word| !word.expose().is_empty()),
            "must not be empty",
        )?;
        let is_loopback =
            |address: &String| address.parse().is_ok_and(|address: SocketAddr| address.ip().is_loopback());
        self.require(
            "web_address",
            web.address.as_ref().is_none_or(is_loopback) || web.password.is_some() || web.user_header.is_some(),
            "is not on loopback, so set POSSE_WEB_PASSWORD, or posse['web_user_header'] if a proxy checks who is asking",
        )?;
        Ok(web)
    }
}
