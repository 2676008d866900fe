//! Finds out whether Redis would let a pool work, without taking a job.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::Jid;
use posse_protocol::Identity;
use posse_protocol::beat::Beat;
use posse_protocol::exchange::{Exchange, Fence, Request, Resume};

use crate::beat::Profile;
use crate::holder::Holder;
use crate::recovery::Death;
use crate::script::words;
use crate::server::Server;
use crate::store::Store;
use crate::{Error, keys};

const LEASE: Duration = Duration::from_secs(30);

impl Store {
    /// Inspects the server, and goes through a pool's life under a name of its own. It leaves nothing behind.
    pub async fn rehearse(&mut self) -> Result<Server, Error> {
        let server = self.inspect().await?;
        let identity = Identity::from(format!("rehearsal:0:{:.12}", Jid::random().to_string()).as_str());
        let life = self.live_as(&identity).await;
        life.and(self.recover(&identity, Death::Orderly).await).map(|_| server)
    }

    /// Refuses a queue whose key holds something other than a list, or may not be read.
    pub async fn check_queues(&mut self, queues: impl Iterator<Item = &QueueName>) -> Result<(), Error> {
        for queue in queues {
            self.tell("LLEN", words![keys::queue(queue)]).await?;
        }
        Ok(())
    }

    async fn live_as(&mut self, identity: &Identity) -> Result<(), Error> {
        let mut holder = Holder::new(self.another(), identity.clone(), LEASE, 0);
        holder.answer(Request::Resume(Resume { connection: 1, known: Vec::new() })).await?;
        let exchange = Exchange { fence: Fence { connection: 1, exchange: 0 }, number: 1, ..Exchange::default() };
        match holder.answer(Request::Exchange(Box::new(exchange))).await {
            // Redis has lost its data just now, which says nothing against it.
            Ok(_) | Err(Error::Forgotten) => {}
            Err(error) => return Err(error),
        }
        let info =
            format!(r#"{{"identity":"{identity}","hostname":"rehearsal","pid":0,"queues":[],"labels":["posse"]}}"#);
        let profile = Profile {
            identity: identity.clone(),
            lease: LEASE,
            info,
            unlisted_queues: [].into(),
            concurrency: 0,
            rss_kib: 0,
            round_trip: Duration::ZERO,
        };
        self.beat(&profile, &Beat { is_quiet: true, ..Beat::default() }).await.map(drop)
    }
}
