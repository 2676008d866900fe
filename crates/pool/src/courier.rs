//! Carries a pool's exchanges to Redis, for as long as that takes, and tells it when a queue has jobs.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_store::{Error, Exchange, Holder, News};
use tokio::{sync::mpsc, time::Instant};

use crate::event::{Event, Events};
use crate::outage::Outage;

/// How often every queue is looked at, in case a message about one was missed or the pool stands by.
const POLL: Duration = Duration::from_secs(5);
/// The same, where Redis is not allowed to send such messages.
const POLL_UNTRACKED: Duration = Duration::from_millis(100);

pub(crate) struct Courier {
    pub holder: Holder,
    pub queues: Vec<QueueName>,
    pub outage: Outage,
    pub events: Events,
}

impl Courier {
    pub async fn run(mut self, mut exchanges: mpsc::UnboundedReceiver<Exchange>) {
        let mut poll = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            let exchange = tokio::select! {
                exchange = exchanges.recv() => match exchange {
                    Some(exchange) => Some(exchange),
                    None => return,
                },
                news = self.holder.news() => {
                    _ = self.events.send(match news {
                        News::Changed(sources) => Event::Pushed(sources),
                        News::Summons => Event::Summoned,
                        News::Unknown => {
                            poll.as_mut().reset(Instant::now());
                            continue;
                        }
                    });
                    continue;
                }
                () = &mut poll => None,
            };
            let Some(has_probed) = self.persist(exchange).await else {
                _ = self.events.send(Event::Revoked);
                return;
            };
            if has_probed {
                poll.as_mut().reset(Instant::now() + if self.holder.is_tracking() { POLL } else { POLL_UNTRACKED });
            }
        }
    }

    /// Makes the exchange, or else probes the queues. Says whether it probed; `None` if the lease is lost.
    async fn persist(&mut self, mut exchange: Option<Exchange>) -> Option<bool> {
        loop {
            // A new connection has asked to hear of no queue yet.
            let mut must_probe = exchange.is_none() || !self.holder.is_resumed();
            match self.attempt(&mut exchange, &mut must_probe).await {
                Ok(()) => {
                    self.outage.end();
                    return Some(must_probe);
                }
                Err(Error::Revoked) => return None,
                Err(error) => {
                    // By the time Redis is back, the pool may have no more use for jobs.
                    if let Some(exchange) = &mut exchange {
                        (exchange.takes, exchange.due) = (Vec::new(), 0);
                    }
                    self.outage.endure(&error).await;
                }
            }
        }
    }

    async fn attempt(&mut self, exchange: &mut Option<Exchange>, must_probe: &mut bool) -> Result<(), Error> {
        if !self.holder.is_resumed() {
            self.holder.resume(exchange.as_ref().unwrap_or(&Exchange::default())).await?;
            // The new connection would not hear of one.
            _ = self.events.send(Event::Summoned);
        }
        if let Some(asked) = exchange {
            let traded = self.holder.exchange(asked).await?;
            *must_probe |= traded.are_controls_stale;
            _ = self.events.send(Event::Traded(Box::new((std::mem::take(asked), traded))));
            *exchange = None;
        }
        if *must_probe {
            _ = self.events.send(Event::Controls(Box::new(self.holder.controls().await?)));
            _ = self.events.send(Event::Found(self.holder.probe(&self.queues).await?));
        }
        Ok(())
    }
}
