//! One thread's work: running jobs, and saying how each ended.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{backtrace::Backtrace, cell::RefCell, thread, time::Duration};

use posse_job::{Job, retry::Failure};
use posse_protocol::runner::{Ended, Ending, Event};

use super::worker::failed;
use super::{Cancelled, Context, Error, Host, command, thread_cpu};
use crate::clock;
use crate::frame::{self, Queued};

pub(super) const THREAD_NAME: &str = "posse-job";

thread_local!(static LAST_PANIC: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

/// A job's panic goes into its failure, with a backtrace, rather than to standard error.
pub(super) fn trace_panics() {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |info| match thread::current().name() {
        Some(THREAD_NAME) => {
            let backtrace = Backtrace::force_capture().to_string();
            let frames =
                backtrace.lines().map(|line| line.trim().to_owned()).skip_while(|line| !line.contains("panic_fmt"));
            LAST_PANIC.set(info.location().map(ToString::to_string).into_iter().chain(frames).collect());
        }
        _ => usual(info),
    }));
}

impl Host {
    /// `current` shows the id of the job that is running.
    pub(super) fn work(self: Arc<Self>, current: &AtomicU64) {
        // The end of one job is sent along with the start of the next.
        let (mut unsent, mut next) = (Vec::new(), None);
        loop {
            let queued = next.unwrap_or_else(|| {
                self.send(&mut unsent);
                self.line.wait()
            });
            let id = queued.id;
            current.store(id.0, Ordering::Relaxed);
            let took = self.run(queued, &mut unsent);
            current.store(0, Ordering::Relaxed);
            next = self.line.next(id, took);
        }
    }

    fn run(self: &Arc<Self>, Queued { id, start_by, queue, payload }: Queued, unsent: &mut Vec<u8>) -> Duration {
        if clock::now() >= start_by {
            return Duration::ZERO;
        }
        frame::put_started(unsent, id);
        self.send(unsent);
        let (began, cpu_began) = (clock::now(), thread_cpu());
        let (mut fields, mut is_ours) = (None, true);
        let ending = match Job::parse(payload.as_bytes()) {
            _ if began >= start_by => Ending::Declined,
            Err(_) => Ending::Unreadable,
            Ok(job) => {
                let context = Context::new(self.clone(), id, queue, job);
                let ending = self.perform(&context, &mut is_ours);
                fields = context.into_fields();
                ending
            }
        };
        let micros = clock::now().0 - began.0;
        match (ending, fields, is_ours.then(|| (thread_cpu() - cpu_began).as_micros() as u64)) {
            (Ending::Done, None, Some(cpu_micros)) => frame::put_done(unsent, id, micros, cpu_micros),
            (ending, fields, cpu_micros) => {
                frame::put_json(unsent, &Event::Ended(Ended { id, ending, micros, cpu_micros, fields }))
            }
        }
        Duration::from_micros(micros)
    }

    /// Clears `is_ours` if the work is done by another process, whose CPU time this thread's would not show.
    fn perform(&self, context: &Context, is_ours: &mut bool) -> Ending {
        let (class, args) = (context.class(), context.job.own_arguments());
        let command = self.settings.get().and_then(|settings| settings.workers.get(&*class)?.command.as_ref());
        let failure = match (command, self.registry.find(&class)) {
            (Some(argv), _) => {
                *is_ours = false;
                return self.runtime.block_on(command::run(argv, args, context));
            }
            (None, None) => Failure::new(
                "Posse::UnknownClass",
                format!("{class} is not a Rust worker or a command, and there is no Ruby app"),
            ),
            (None, Some(worker)) => {
                match panic::catch_unwind(AssertUnwindSafe(|| worker(&self.runtime, args, context))) {
                    Ok(Ok(())) => return Ending::Done,
                    Ok(Err(error)) if error.is::<Cancelled>() && context.is_cancelled() => return Ending::Interrupted,
                    Ok(Err(error)) => Failure::new("Posse::WorkerError", with_causes(&error)),
                    Err(panic) => {
                        let message =
                            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
                        Failure {
                            backtrace: LAST_PANIC.take(),
                            ..Failure::new("Posse::Panic", message.unwrap_or("a panic"))
                        }
                    }
                }
            }
        };
        failed(failure)
    }
}

fn with_causes(error: &Error) -> String {
    let first: &dyn std::error::Error = &**error;
    std::iter::successors(Some(first), |error| error.source())
        .take(20)
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}
