//! Renewing a client's hold on a batch, because the program may take any time between two jobs.

use std::time::Duration;

use serde::Serialize;
use tokio::sync::oneshot;

use crate::client::Client;
use crate::script::{Script, script};

static TEND: Script = script!("tend_holds");
/// A hold lasts three times as long.
const INTERVAL: Duration = Duration::from_secs(10);

/// What keeps a batch from ending while it is being filled. `lua/lib/holds.lua` describes it.
#[derive(Clone, Debug, Serialize)]
pub struct Hold {
    pub(super) bid: String,
    pub(super) id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) by: Option<String>,
    /// Whether the batch now has all its jobs.
    pub(super) is_last: bool,
}

/// Renews the hold until it is [released](Self::released). Dropping the lease before that cancels the hold.
pub(super) struct Lease(oneshot::Sender<()>);

impl Lease {
    pub fn keep(client: Client, hold: Hold) -> Self {
        let (release, mut released) = oneshot::channel();
        tokio::spawn(async move {
            loop {
                match tokio::time::timeout(INTERVAL, &mut released).await {
                    Ok(Ok(())) => return,
                    Ok(Err(_)) => return tend(&client, "abandoned", &hold).await,
                    Err(_) => tend(&client, "renewed", &hold).await,
                }
            }
        });
        Self(release)
    }

    pub fn released(self) {
        _ = self.0.send(());
    }
}

/// An error is ignored, because the hold lapses by itself, and a later renewal may be in time.
async fn tend(client: &Client, how: &'static str, hold: &Hold) {
    if let Ok(mut store) = client.main_store().await {
        _ = store.eval::<()>(TEND.call().with(how, [hold])).await;
    }
}
