//! All that the daemon does as it starts, short of taking a job. It is for `posse check --boot`.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use posse_config::{Endpoint, Settings, Target};
use posse_job::retry::Failure;
use posse_pool::trial::{Findings, Trial};
use posse_protocol::plan::Plan;
use posse_store::Store;
use posse_web::listen::acceptor;
use rustix::fs::{Access, access};
use rustix::io::Errno;

use crate::embedded::Embedded;
use crate::error::Error;

#[derive(Default)]
pub struct Preflight {
    pub pools: Vec<Findings>,
    /// Each reason why the daemon could not start or work.
    pub faults: Vec<String>,
}

impl Preflight {
    pub async fn run(settings: &Settings) -> Self {
        let mut preflight = Self::default();
        // Nothing is created, since it would belong to whoever runs the check.
        for log in &settings.logs {
            if let Target::File(path) = &log.target {
                preflight.try_file(path, path.ancestors().skip(1).find(|above| above.exists()));
            }
        }
        settings.pidfile.iter().for_each(|path| preflight.try_file(path, path.parent()));
        let mut embedded = None;
        if let Some(directory) = &settings.embedded_redis
            && Store::new(settings.redis.clone()).inspect().await.is_err()
        {
            embedded = preflight.note(Embedded::start(directory, &settings.redis).await.map_err(Error::Embedded));
        }
        preflight.try_pools(settings).await;
        if let Some(embedded) = embedded {
            embedded.stop().await;
        }
        preflight
    }

    async fn try_pools(&mut self, settings: &Settings) {
        // The ports stay open meanwhile, so that an app which wants one of them fails as it would.
        let dashboard = settings.web.address.clone().map(|address| Endpoint { address, tls: None, is_assumed: false });
        let mut endpoints = Vec::from_iter([("metrics", &settings.metrics), ("health", &settings.health)]);
        endpoints.dedup_by_key(|(_, endpoint)| endpoint.as_ref().map(|endpoint| endpoint.address.clone()));
        endpoints.push(("the dashboard", &dashboard));
        let mut ports = Vec::new();
        for (what, endpoint) in endpoints.into_iter().filter_map(|(what, endpoint)| Some((what, endpoint.as_ref()?))) {
            let fault = move |cause: String| Error::Serve { what, address: endpoint.address.clone(), cause };
            self.note(endpoint.tls.as_ref().map(acceptor).transpose().map_err(fault));
            let port = TcpListener::bind(&endpoint.address).map_err(|error| (error.kind(), fault(error.to_string())));
            ports.extend(Some(port).filter(|port| port.is_ok() || !endpoint.is_assumed));
        }

        let plans = posse_pool::plans(settings);
        let _mold = match Plan::of_mold(&plans) {
            Some(plan) => match Trial::preload(plan).await {
                Ok(mold) => Some(mold),
                Err(failure) => return self.faults.push(describe(0, &failure)),
            },
            None => None,
        };
        let mut trials = Vec::new();
        for plan in plans {
            let number = plan.number;
            match Trial::begin(plan).await {
                Ok((trial, findings)) => {
                    trials.push(trial);
                    self.pools.push(findings);
                }
                Err(failure) => {
                    self.faults.push(describe(number, &failure));
                    break;
                }
            }
        }
        for (trial, findings) in trials.into_iter().zip(&mut self.pools) {
            findings.warnings.extend(trial.end().await.err());
        }

        let has_neighbour = self.pools.iter().any(|pool| pool.has_neighbour);
        let is_fault = |(kind, _): &(_, _)| *kind != std::io::ErrorKind::AddrInUse || !has_neighbour;
        self.faults
            .extend(ports.into_iter().filter_map(Result::err).filter(is_fault).map(|(_, error)| error.to_string()));
    }

    /// `directory` is where it, or the directories that lead to it, would be made.
    fn try_file(&mut self, file: &Path, directory: Option<&Path>) {
        let directory = directory.filter(|path| *path != Path::new("")).unwrap_or(".".as_ref());
        let result = match fs::metadata(file) {
            Ok(found) if found.is_dir() => Err(Errno::ISDIR),
            Ok(_) => access(file, Access::WRITE_OK),
            Err(_) => access(directory.join("."), Access::WRITE_OK),
        };
        self.note(result.map_err(|error| Error::Write(file.to_owned(), error.into())));
    }

    fn note<T>(&mut self, result: Result<T, Error>) -> Option<T> {
        result.map_err(|error| self.faults.push(error.to_string())).ok()
    }
}

fn describe(number: usize, Failure { class, message, backtrace, .. }: &Failure) -> String {
    let place =
        backtrace.iter().find(|frame| !frame.starts_with("posse/")).map(|frame| format!(" ({class} at {frame})"));
    format!("pool {number} cannot start: {message}{}", place.unwrap_or_default())
}
