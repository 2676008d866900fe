//! `posse web`

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use posse_config::WebFlags;

use crate::common::Common;
use crate::connect;
use crate::setup::{self, Interruption};

/// Serve the dashboard, with no daemon
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse web
  posse web --config /etc/posse/posse.rb --web-address 9000 --web-read-only
It is on http://127.0.0.1:8080 unless the flag or the settings say otherwise.")]
pub struct Web {
    #[command(flatten)]
    flags: WebFlags,

    #[command(flatten)]
    common: Common,
}

impl Web {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let mut settings = self.common.find_with(self.flags)?.settings;
        settings.web.address.get_or_insert_with(|| "127.0.0.1:8080".into());
        setup::block_on(connect::announced(&settings))?;
        let (stopping, logging) = (Interruption::catch(None)?, posse_supervisor::log_to_standard_output(&settings)?);
        let (web, settings) = (settings.web.clone(), Arc::new(settings));
        posse_web::serve(web, move || Some(settings.clone()))?;
        while !stopping.has_come() {
            std::thread::sleep(Duration::from_millis(100));
        }
        logging.flush(Duration::from_secs(5));
        Ok(ExitCode::SUCCESS)
    }
}
