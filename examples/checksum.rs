//! A daemon with one worker in Rust. With a Redis running, try:
//!
//!     cargo run --example checksum -- enqueue ChecksumWorker '["Cargo.lock"]'
//!     cargo run --example checksum -- run --log-format text

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::ExitCode;

use posse::{Cancelled, Context, Daemon, Error, ResourceBoundary, Worker};
use sha2::{Digest, Sha256};

struct Checksum;

impl Worker for Checksum {
    const CLASS: &str = "ChecksumWorker";
    const FEATURE_CATEGORY: Option<&str> = Some("storage");
    const RESOURCE_BOUNDARY: ResourceBoundary = ResourceBoundary::Cpu;
    const LOGGABLE_ARGUMENTS: &[usize] = &[0];
    type Args = (PathBuf,);

    async fn perform(&self, (path,): Self::Args, job: &Context) -> Result<(), Error> {
        let (mut file, mut sum) = (BufReader::new(File::open(path)?), Sha256::new());
        while let chunk @ [_, ..] = file.fill_buf()? {
            if job.is_cancelled() {
                return Err(Cancelled.into());
            }
            sum.update(chunk);
            let read = chunk.len();
            file.consume(read);
        }
        job.log_extra("sha256", sum.finalize().iter().map(|byte| format!("{byte:02x}")).collect::<String>());
        Ok(())
    }
}

fn main() -> ExitCode {
    Daemon::new().register(Checksum).main()
}
