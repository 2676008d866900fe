//! The Rust workers of the tests and the benchmark.

use std::time::{Duration, Instant};

use posse::{Context, Daemon, Error, NewJob, Urgency, Worker};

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
            _ => job.log(format!("{} {:?} {}", job.jid(), job.meta("user"), job.attempt())),
        }
        job.log_extra("seconds", seconds);
        Ok(())
    }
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
