//! One thread's work: running jobs, and saying how each ended.

use std::backtrace::Backtrace;
use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use posse_job::Job;
use posse_job::retry::Failure;
use posse_protocol::Moment;
use posse_protocol::runner::{Ended, Ending, Event};

use super::cpu_clock::CpuClock;
use super::worker::failed;
use super::{Cancelled, Context, Error, Host, command};
use crate::clock;
use crate::frame::Queued;
use crate::journal::Done;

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

/// What a thread carries from one job to the next.
#[derive(Default)]
struct Seat {
    /// The end of one job is told along with the start of the next.
    untold: Option<Done>,
    cpu: CpuClock,
    /// When it last read the clock.
    now: Moment,
}

impl Host {
    /// `current` shows the id of the job that is running.
    pub(super) fn work(self: Arc<Self>, current: &AtomicU64) {
        let (mut seat, mut next) = (Seat::default(), None);
        loop {
            let queued = next.unwrap_or_else(|| self.wait(&mut seat));
            let id = queued.id;
            current.store(id.0, Ordering::Relaxed);
            let took = self.run(queued, &mut seat);
            current.store(0, Ordering::Relaxed);
            next = self.line.next(id, took);
        }
    }

    fn wait(&self, seat: &mut Seat) -> Queued {
        if let Some(done) = seat.untold.take() {
            self.shared.wire().done(done);
        }
        let queued = self.line.wait();
        seat.cpu.sleep();
        seat.now = clock::now();
        queued
    }

    fn run(self: &Arc<Self>, Queued { id, start_by, queue, payload }: Queued, seat: &mut Seat) -> Duration {
        if seat.now >= start_by {
            return Duration::ZERO;
        }
        let began = self.shared.wire().started(id, seat.untold.take());
        seat.cpu.begin(began);
        let (mut fields, mut is_ours) = (None, true);
        let ending = match Job::parse(payload.as_bytes()) {
            _ if began >= start_by || self.is_signalled.load(Ordering::Relaxed) => Ending::Declined,
            Err(_) => Ending::Unreadable,
            Ok(job) => {
                let context = Context::new(self.shared.clone(), id, queue, job);
                let ending = self.perform(&context, &mut is_ours);
                fields = context.into_fields();
                ending
            }
        };
        seat.now = clock::now();
        let took = seat.now - began;
        let micros = took.as_micros() as u64;
        match (ending, fields, is_ours.then(|| seat.cpu.end(seat.now, took).as_micros() as u64)) {
            (Ending::Done, None, Some(cpu_micros)) => seat.untold = Some(Done { id, micros, cpu_micros }),
            (ending, fields, cpu_micros) => {
                self.shared.say(&Event::Ended(Ended { id, ending, micros, cpu_micros, fields }))
            }
        }
        took
    }

    /// Clears `is_ours` if the work is done by another process, whose CPU time this thread's would not show.
    fn perform(&self, context: &Context, is_ours: &mut bool) -> Ending {
        let (class, args) = (context.class(), context.job.own_arguments());
        let command = self.shared.settings.get().and_then(|settings| settings.workers.get(&*class)?.command.as_ref());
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
