//! `posse release`

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Args;

use crate::common::Common;
use crate::connect;
use crate::setup;
use crate::terminal::remark;

/// Put the jobs that pauses, limits and fair order have held back at the front of their queues, for plain Sidekiq
#[derive(Args)]
#[command(after_help = "\
Examples:
  systemctl stop posse && posse release --config /etc/posse/posse.rb

Stop every daemon first, or they will hold the jobs back again. It is safe to interrupt and to run again.")]
pub struct Release {
    #[command(flatten)]
    common: Common,
}

impl Release {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let settings = self.common.settings()?;
        setup::block_on(async {
            let mut store = connect::open(&settings).await?;
            connect::name_redis(&settings.redis, true);
            for pool in store.lapsed_pools().await? {
                posse_runner::session::end_abandoned(&pool).await;
            }
            let released = store.release_all().await?;
            writeln!(io::stdout(), "Released {released} jobs.")?;
            if store.processes().await?.iter().any(|process| process.is_posse()) {
                remark("warning: a Posse pool has run within the last minute; stop it, and run this again");
            }
            Ok(ExitCode::SUCCESS)
        })
    }
}
