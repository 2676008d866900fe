//! `posse demo`

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, Stdio};

use anyhow::{Context, ensure};
use clap::Args;
use posse_runner::process;
use rustix::process::Signal;

const FILES: [(&str, &str); 3] = [
    ("app.rb", include_str!("../../../examples/app/app.rb")),
    ("push.rb", include_str!("../../../examples/app/push.rb")),
    ("all_queues.yml", include_str!("../../../all_queues.yml")),
];
const BUSY_FILES: [(&str, &str); 3] = [
    ("shop.rb", include_str!("../../../examples/shop/shop.rb")),
    ("posse.rb", include_str!("../../../examples/shop/posse.rb")),
    ("schedule.yml", include_str!("../../../examples/shop/schedule.yml")),
];
const GROUPS: [&str; 2] = ["urgency=high", "urgency!=high"];

/// Run an example app on a private Redis, and show what happens to its jobs
#[derive(Args)]
#[command(
    after_help = "Examples:\n  posse demo\n  posse demo --web\n\nIt needs redis-server, Ruby and the sidekiq gem, and leaves nothing behind."
)]
pub struct Demo {
    /// The Ruby interpreter
    #[arg(long, value_name = "PATH", default_value = "ruby")]
    ruby: PathBuf,

    /// Run a busier app behind the dashboard, until Ctrl-C; a bare port is on loopback
    #[arg(long, value_name = "HOST:PORT", num_args = 0..=1, default_missing_value = "8080")]
    web: Option<String>,
}

/// A daemon that is stopped, and waited for, however the demo ends.
struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            process::signal(self.0.id(), Signal::TERM);
            _ = self.0.wait();
        }
    }
}

/// How often each class's jobs were done, and how often they failed.
type Tally = BTreeMap<String, [usize; 2]>;

impl Demo {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let directory = tempfile::Builder::new().prefix("posse-demo-").tempdir()?;
        for (name, text) in if self.web.is_some() { BUSY_FILES } else { FILES } {
            fs::write(directory.path().join(name), text)?;
        }
        if let Some(address) = &self.web {
            return self.serve(directory.path(), address);
        }
        let mut out = io::stdout();
        writeln!(
            out,
            "$ posse run -r app.rb --embedded-redis . --log-format text --queue-selector '{}'\n",
            GROUPS.join("' '")
        )?;
        let mut daemon = self.start(directory.path())?;
        let pid = daemon.0.id();
        crate::setup::Interruption::catch(Some(pid))?;

        let (mut tally, mut pushed) = (Tally::new(), None);
        for line in BufReader::new(daemon.0.stdout.take().context("the daemon has no output")?).lines() {
            let line = line?;
            writeln!(out, "{line}")?;
            match line.split_whitespace().skip(2).collect::<Vec<_>>()[..] {
                ["all", "pools", "are", "ready", ..] => pushed = Some(self.push(directory.path())?),
                [class, _jid, "fail:", ..] => tally.entry(class.to_owned()).or_default()[1] += 1,
                [class, _jid, "done:", ..] => {
                    tally.entry(class.to_owned()).or_default()[0] += 1;
                    if Some(done(&tally)) == pushed {
                        process::signal(pid, Signal::TERM);
                    }
                }
                _ => {}
            }
        }
        ensure!(daemon.0.wait()?.success() && Some(done(&tally)) == pushed, "the demo did not finish");
        writeln!(out, "\n{:22} done  failed", "class")?;
        for (class, [done, failed]) in &tally {
            writeln!(out, "{class:22} {done:>4}  {failed:>6}")?;
        }
        writeln!(out, "\nAll {} jobs are done.", done(&tally))?;
        Ok(ExitCode::SUCCESS)
    }

    fn serve(&self, directory: &Path, address: &str) -> anyhow::Result<ExitCode> {
        let mut command = process::this_program();
        command.args(["run", "-r", "shop.rb", "--config", "posse.rb", "--embedded-redis", ".", "--log-format", "text"]);
        command.args(["--no-log-jobs", "--web-address", address]).arg("--ruby").arg(self.ruby()?);
        let mut daemon = Daemon(process::detach(isolate(&mut command, directory), Some(Signal::TERM)).spawn()?);
        crate::setup::Interruption::catch(Some(daemon.0.id()))?;
        ensure!(daemon.0.wait()?.success(), "the demo's daemon has failed");
        Ok(ExitCode::SUCCESS)
    }

    fn start(&self, directory: &Path) -> anyhow::Result<Daemon> {
        let mut command = process::this_program();
        command.args(["run", "-r", "app.rb", "--embedded-redis", ".", "--log-format", "text", "--log-level", "info"]);
        command.arg("--ruby").arg(self.ruby()?).arg("--queue-selector").args(GROUPS).stdout(Stdio::piped());
        Ok(Daemon(process::detach(isolate(&mut command, directory), Some(Signal::TERM)).spawn()?))
    }

    /// Pushes the jobs with Sidekiq's own client, and returns how many there are.
    fn push(&self, directory: &Path) -> anyhow::Result<usize> {
        let mut command = Command::new(self.ruby()?);
        isolate(&mut command, directory).env("REDIS_URL", format!("unix://{}/redis.sock", directory.display()));
        let output = command.arg("push.rb").process_group(0).output()?;
        let count = String::from_utf8_lossy(&output.stdout).lines().last().and_then(|line| line.parse().ok());
        count.with_context(|| {
            format!("the example jobs could not be pushed: {}", String::from_utf8_lossy(&output.stderr))
        })
    }

    fn ruby(&self) -> io::Result<PathBuf> {
        if self.ruby.components().count() > 1 { std::path::absolute(&self.ruby) } else { Ok(self.ruby.clone()) }
    }
}

fn done(tally: &Tally) -> usize {
    tally.values().map(|[done, _]| done).sum()
}

/// Keeps the demo away from whatever app and Redis the shell is set up for.
fn isolate<'a>(command: &'a mut Command, directory: &Path) -> &'a mut Command {
    command
        .current_dir(directory)
        .env_remove("REDIS_URL")
        .env_remove("REDIS_PROVIDER")
        .env_remove("BUNDLE_GEMFILE")
        .env_remove("POSSE_CONFIG")
}
