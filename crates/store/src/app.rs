//! What pools record of their Ruby app, for commands and workers that push jobs without loading it.

use std::collections::BTreeMap;

use posse_job::TimeUnit;
use posse_protocol::hosted::JobClass;

use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static RECORD: Script = script!("record_app");
static SIDEKIQ_VERSION: Script = script!("sidekiq_version");
/// The record outlasts the last pool by this many seconds.
const LIFETIME: &str = "604800";

impl Store {
    /// Classes that other pools have recorded stay.
    pub async fn record_app(&mut self, sidekiq: &str, classes: &BTreeMap<String, JobClass>) -> Result<(), Error> {
        let mut fields = BTreeMap::from([("sidekiq".to_owned(), sidekiq.to_owned())]);
        for (name, class) in classes {
            fields.insert(format!("class:{name}"), serde_json::to_string(class).unwrap_or_default());
        }
        self.eval(RECORD.call().with("fields", fields).with("lifetime", LIFETIME)).await
    }

    /// False if Redis no longer has the record.
    pub async fn renew_app(&mut self) -> Result<bool, Error> {
        self.command("EXPIRE", words![keys::APP, LIFETIME]).await
    }

    pub async fn job_class(&mut self, name: &str) -> Result<Option<JobClass>, Error> {
        let json: Option<String> = self.command("HGET", words![keys::APP, format!("class:{name}")]).await?;
        Ok(json.and_then(|json| serde_json::from_str(&json).ok()))
    }

    /// The unit of the app's Sidekiq, or if that is not known the one that every version reads.
    pub async fn apps_time_unit(&mut self) -> Result<TimeUnit, Error> {
        let version = match self.eval::<Option<String>>(SIDEKIQ_VERSION.call()).await {
            Err(Error::Refused(_)) => String::new(),
            reply => reply?.unwrap_or_default(),
        };
        Ok(version.split('.').next().and_then(|major| major.parse().ok()).map(TimeUnit::of_sidekiq).unwrap_or_default())
    }
}
