//! The Rust workers of the tests and the benchmark.

use std::time::{Duration, Instant};

use posse::{BatchEvent, Context, Daemon, Error, NewBatch, NewJob, Urgency, Worker};

/// Does what its first argument says.
struct Rusty;

impl Worker for Rusty {
    const CLASS: &str = "Crab::RustyWorker";
    const QUEUE: Option<&str> = Some("default");
    const URGENCY: Urgency = Urgency::High;
    const FEATURE_CATEGORY: Option<&str> = Some("crabs");
    const LOGGABLE_ARGUMENTS: &[usize] = &[0];
    type Args = (String, f64);

    async fn perform(&self, (task, seconds): Self::Args, job: &Context) -> Result<(), Error> {
        let (began, time) = (Instant::now(), Duration::from_secs_f64(seconds));
        match task.as_str() {
            "fail" => _ = "x".parse::<u8>()?,
            "panic" => panic!("oh no"),
            "abort" => std::process::abort(),
            "block" => std::thread::sleep(time),
            "spin" => while began.elapsed() < time {},
            "wait" => return Err(job.cancelled().await.into()),
            "enqueue" => _ = job.enqueue(NewJob::new("Act", ["log from Ruby"])?).await?,
            "batch" => make_batch(job, seconds as usize).await?,
            "callback" => {
                let status = job.batch_status(&job.callback_of().ok_or("no batch")?).await?;
                job.log(format!("{} has {} of {}", status.description, status.succeeded, status.total));
            }
            "cancel" => job.cancel("victim").await?,
            _ => job.log(format!("{} {:?} {}", job.jid(), job.meta("user"), job.attempt())),
        }
        job.log_extra("seconds", seconds);
        Ok(())
    }
}

/// One with this many jobs in Rust, and a child with one in Ruby.
async fn make_batch(job: &Context, size: usize) -> Result<(), Error> {
    let callback = NewJob::new(Rusty::CLASS, ("callback", 0))?;
    let named = |name: &str| NewBatch::new().description(name).on(BatchEvent::Success, callback.clone());
    let mut batch = job.new_batch(named("parent"))?;
    for _ in 0..size {
        batch.add(NewJob::new(Rusty::CLASS, ("block", 0))?).await?;
    }
    let mut child = batch.child(named("child")).await?;
    child.add(NewJob::new("Act", ["await go"])?).await?;
    child.close().await?;
    batch.close().await?;
    Ok(())
}

struct Noop;

impl Worker for Noop {
    const CLASS: &str = "RustNoop";
    type Args = ();

    async fn perform(&self, (): (), _: &Context) -> Result<(), Error> {
        Ok(())
    }
}

fn main() -> std::process::ExitCode {
    Daemon::new().register(Rusty).register(Noop).main()
}
