//! Runs a program for a job. No shell is involved, and nothing from the job is in its arguments.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use posse_job::json_text;
use posse_job::retry::Failure;
use posse_protocol::runner::Ending;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tokio::time::timeout;

use super::Context;
use super::worker::failed;
use crate::process;

/// How much of the end of standard error becomes the job's error.
const TAIL_BYTES: usize = 4096;
const MAX_LINE_BYTES: u64 = 1 << 20;
const MAX_VARIABLE_BYTES: usize = 4096;
const MAX_META: usize = 100;
/// How long a program gets between TERM and KILL. Any longer, and the pool would end the whole runner.
const TERM_GRACE: Duration = Duration::from_millis(2500);

pub(super) async fn run(argv: &[String], args: &str, context: &Context) -> Ending {
    let outcome = attempt(argv, args, context).await;
    outcome.unwrap_or_else(|error| {
        failed(Failure::new("Posse::CommandError", format!("cannot run {}: {error}", argv.join(" "))))
    })
}

async fn attempt(argv: &[String], args: &str, context: &Context) -> io::Result<Ending> {
    let (program, arguments) = argv.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    let mut command = Command::new(program);
    command.args(arguments).envs(variables(context)).process_group(0);
    process::keep_running(command.as_std_mut());
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let group = child.id().and_then(|pid| Pid::from_raw(pid as i32));
    let signal = |signal| _ = group.map(|group| kill_process_group(group, signal));

    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    let (mut tail, mut was_stopped) = (Vec::new(), false);
    let status = {
        // A program need not read its input.
        let feed = async {
            _ = stdin?.write_all(&[args.as_bytes(), b"\n"].concat()).await;
            Some(())
        };
        let mut talk = std::pin::pin!(async {
            tokio::join!(feed, relay(stdout, context, None), relay(stderr, context, Some(&mut tail)))
        });
        // It is first polled, and so begins, at the TERM.
        let mut grace = std::pin::pin!(async { tokio::time::sleep(TERM_GRACE).await });
        let mut is_talking = true;
        let status = loop {
            tokio::select! {
                status = child.wait() => break status?,
                _ = &mut talk, if is_talking => is_talking = false,
                () = context.cut_short(), if !was_stopped => {
                    was_stopped = true;
                    signal(Signal::TERM);
                }
                () = &mut grace, if was_stopped => {
                    signal(Signal::KILL);
                    break child.wait().await?;
                }
            }
        };
        // What it left running ends with it, and so lets go of the pipes.
        signal(Signal::KILL);
        if is_talking {
            _ = timeout(Duration::from_secs(1), talk).await;
        }
        status
    };
    let message = format!("{}: {}", process::describe(status), String::from_utf8_lossy(&tail).trim());
    Ok(match (status.success(), was_stopped) {
        (true, _) => Ending::Done,
        (false, true) => Ending::Interrupted,
        (false, false) => failed(Failure::new("Posse::CommandError", message.trim_end_matches([':', ' ']))),
    })
}

/// Logs each line with the job's context, and keeps the end of them in `tail`.
async fn relay(output: Option<impl AsyncRead + Unpin>, context: &Context, mut tail: Option<&mut Vec<u8>>) {
    let Some(mut output) = output.map(BufReader::new) else { return };
    let mut line = Vec::new();
    while let Ok(1..) = (&mut output).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await {
        context.log(String::from_utf8_lossy(line.trim_ascii_end()));
        if let Some(tail) = &mut tail {
            tail.extend(&line);
            tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
        }
        line.clear();
    }
}

fn variables(context: &Context) -> Vec<(String, String)> {
    let own = [
        ("jid", context.jid().into_owned()),
        ("class", context.class().into_owned()),
        ("queue", context.queue().to_owned()),
        ("attempt", context.attempt().to_string()),
        ("correlation_id", context.correlation_id().unwrap_or_default().into_owned()),
    ];
    let meta = context.job.members().filter(|(key, _)| key.starts_with("meta.")).take(MAX_META);
    let meta = meta.map(|(key, raw)| (key, json_text(raw).unwrap_or(raw.into()).into_owned()));
    let variable = |(key, value): (&str, String)| {
        let name = key.chars().take(100).map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' });
        (
            "POSSE_".chars().chain(name).collect(),
            value[..value.floor_char_boundary(MAX_VARIABLE_BYTES)].replace('\0', ""),
        )
    };
    own.into_iter().chain(meta).map(variable).collect()
}
