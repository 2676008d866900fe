//! rusty-sidekiq with a no-op worker, 20 at a time, writing a JSON line as each job starts and ends.

use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use serde_json::json;
use sidekiq::{
    ChainIter, Job, Processor, ProcessorConfig, RedisConnectionManager, RedisPool, ServerMiddleware, Worker, WorkerRef,
};

struct RustNoop;

#[async_trait]
impl Worker<()> for RustNoop {
    async fn perform(&self, (): ()) -> sidekiq::Result<()> {
        Ok(())
    }
}

struct Log;

#[async_trait]
impl ServerMiddleware for Log {
    async fn call(&self, chain: ChainIter, job: &Job, worker: Arc<WorkerRef>, redis: RedisPool) -> sidekiq::Result<()> {
        let began = Instant::now();
        let log = |message: &str| {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
            let line = json!({ "ts": now, "msg": message, "class": job.class, "jid": job.jid, "elapsed": began.elapsed().as_secs_f64() });
            println!("{line}");
        };
        log("start");
        chain.next(job, worker, redis).await.inspect(|()| log("done"))
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let redis =
        bb8::Pool::builder().max_size(25).build(RedisConnectionManager::new(std::env::var("REDIS_URL")?)?).await?;
    let mut processor =
        Processor::new(redis, vec!["q0".into()]).with_config(ProcessorConfig::default().num_workers(20));
    processor.register(RustNoop);
    processor.using(Log).await;
    processor.run().await;
    Ok(())
}
