//! Where logs, metrics and health checks go.

use std::path::PathBuf;

use super::gitlab::OMNIBUS_DEFAULT;
use crate::layers::{Layers, Source};
use crate::{DaemonFlags, Destination, Endpoint, Error, Format, Level, Target};

impl Layers<'_> {
    pub(super) fn logs(&mut self, flags: &DaemonFlags) -> Result<Vec<Destination>, Error> {
        let usual = Destination {
            target: Target::Stdout,
            format: self.pick_or(
                "log_format",
                flags.log_format,
                &["posse['log_format']", "sidekiq['log_format']"],
                Format::Json,
            )?,
            level: self.pick_or(
                "log_level",
                flags.log_level.or(flags.verbose.then_some(Level::Debug)),
                &["GITLAB_LOG_LEVEL", "posse['log_level']"],
                Level::Info,
            )?,
        };
        let directory: Option<PathBuf> = self.pick("log_directory", None, &["sidekiq['log_directory']"])?;
        let typed = Some(flags.log_file.clone()).filter(|files| !files.is_empty());
        let files = self.pick("log_file", typed, &["posse['log_file']"])?.unwrap_or_default();
        if files.is_empty() {
            // svlogd's name for the live file, which log shippers already follow.
            let target = directory.map_or(Target::Stdout, |directory| Target::File(directory.join("current")));
            return Ok(vec![Destination { target, ..usual }]);
        }
        let destinations: Result<Vec<_>, _> = files.iter().map(|file| Destination::parse(file, &usual)).collect();
        self.require("log_file", destinations.is_ok(), destinations.as_ref().err().map_or("", String::as_str))?;
        Ok(destinations.unwrap_or_default())
    }

    pub(super) fn metrics(&mut self, flag: Option<String>) -> Result<Option<Endpoint>, Error> {
        let keys = ["sidekiq['metrics_enabled']", "sidekiq['listen_address']", "sidekiq['listen_port']"];
        let address = self.address("metrics_address", flag, keys, 8082)?;
        let is_tls = self.pick_or("exporter_tls_enabled", None, &["sidekiq['exporter_tls_enabled']"], false)?;
        let mut path = |key| {
            Ok::<_, Error>(
                self.find::<PathBuf>(None, &[key])?.map(|(path, _)| path).filter(|path| *path != PathBuf::new()),
            )
        };
        let tls = path("sidekiq['exporter_tls_cert_path']")?
            .zip(path("sidekiq['exporter_tls_key_path']")?)
            .filter(|_| is_tls);
        self.require(
            "exporter_tls_enabled",
            tls.is_some() == is_tls,
            "needs exporter_tls_cert_path and exporter_tls_key_path",
        )?;
        Ok(address.map(|endpoint| Endpoint { tls, ..endpoint }))
    }

    pub(super) fn health(&mut self, flag: Option<String>) -> Result<Option<Endpoint>, Error> {
        let keys = [
            "sidekiq['health_checks_enabled']",
            "sidekiq['health_checks_listen_address']",
            "sidekiq['health_checks_listen_port']",
        ];
        self.address("health_address", flag, keys, 8092)
    }

    /// A port is opened only if something asks for it: our own setting, or any of GitLab's three keys.
    fn address(
        &mut self,
        name: &str,
        flag: Option<String>,
        [switch, host, port]: [&str; 3],
        usual: u16,
    ) -> Result<Option<Endpoint>, Error> {
        let ours = self.find(flag, &[&format!("posse['{name}']")])?;
        let (switch, host, port) = (
            self.find::<bool>(None, &[switch])?,
            self.find::<String>(None, &[host])?,
            self.find::<u16>(None, &[port])?,
        );
        let is_default = |(_, source): &(bool, Source)| *source == Source::File(OMNIBUS_DEFAULT.into());
        let is_assumed = ours.is_none() && host.is_none() && port.is_none() && switch.as_ref().is_some_and(is_default);
        let switch = switch.filter(|switch| is_assumed || !is_default(switch));
        let asked = match &switch {
            Some((is_on, source)) => is_on.then_some(source),
            None => port.as_ref().map(|(_, source)| source).or(host.as_ref().map(|(_, source)| source)),
        };
        let theirs = asked.cloned().map(|source| {
            (
                format!("{}:{}", host.map(|(host, _)| host).unwrap_or_default(), port.map_or(usual, |(port, _)| port)),
                source,
            )
        });
        let Some((written, source)) = ours.or(theirs) else {
            self.record(name, "none".into(), &Source::Default);
            return Ok(None);
        };
        let address = on_loopback_by_default(&written);
        self.record(name, address.clone().unwrap_or(written), &source);
        self.require(name, address.is_some(), "must be HOST:PORT, or a port")?;
        Ok(address.map(|address| Endpoint { address, tls: None, is_assumed }))
    }
}

/// `host:port`, from that or a bare port. `None` if the port is no number.
pub(super) fn on_loopback_by_default(written: &str) -> Option<String> {
    let (host, port) = written.rsplit_once(':').unwrap_or(("", written));
    port.parse::<u16>().ok()?;
    Some(match host.trim_matches(['[', ']']) {
        "" | "localhost" => format!("127.0.0.1:{port}"),
        "*" => format!("0.0.0.0:{port}"),
        host if host.contains(':') => format!("[{host}]:{port}"),
        host => format!("{host}:{port}"),
    })
}
