//! The protocol's bytes. `ruby/wire.rb` is the other end.
//!
//! A frame is a tag byte, a 32-bit length and that many bytes; numbers are little-endian. The messages that
//! every job needs have layouts of their own, and the rest are JSON.
//!
//! | Tag | Body |
//! |---|---|
//! | `T` | a task: id (64), start-by (64), capsule (32), length of the queue's name (32), the name, the payload |
//! | `S` | started: id (64), thread (64) |
//! | `D` | done, with nothing to add: id (64), microseconds (64), CPU microseconds (64) |
//! | `M` | a mark: the runner's position in the [journal](crate::journal) (64), which it wrote before what follows |
//! | `J` | an order or event as JSON |

use posse_protocol::runner::{Event, Order, Task};
use posse_protocol::{JobId, Moment};
use serde::Serialize;

use crate::journal::{Done, Journal};

const HEADER: usize = 5;

/// The bytes on the socket are not frames, so nothing more from it can be trusted.
#[derive(Debug, thiserror::Error)]
#[error("the protocol was broken: {0}")]
pub(crate) struct Garbled(String);

fn put(out: &mut Vec<u8>, tag: u8, parts: &[&[u8]]) {
    out.push(tag);
    out.extend((parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_le_bytes());
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

pub(crate) fn put_json(out: &mut Vec<u8>, message: &impl Serialize) {
    put(out, b'J', &[&serde_json::to_vec(message).expect("messages are plain data")]);
}

pub(crate) fn put_task(out: &mut Vec<u8>, task: &Task) {
    let (id, start_by) = (task.id.0.to_le_bytes(), task.start_by.0.to_le_bytes());
    let [capsule, length] = [task.capsule, task.queue.len()].map(|number| (number as u32).to_le_bytes());
    put(out, b'T', &[&id, &start_by, &capsule, &length, task.queue.as_bytes(), task.job.as_str().as_bytes()]);
}

pub(crate) fn put_started(out: &mut Vec<u8>, id: JobId) {
    put(out, b'S', &[&id.0.to_le_bytes(), &[0; 8]]);
}

pub(crate) fn put_done(out: &mut Vec<u8>, Done { id, micros, cpu_micros }: Done) {
    put(out, b'D', &[[id.0, micros, cpu_micros].map(u64::to_le_bytes).as_flattened()]);
}

pub(crate) fn put_mark(out: &mut Vec<u8>, position: u64) {
    put(out, b'M', &[&position.to_le_bytes()]);
}

/// Splits the first frame off `bytes`, if all of it is there.
fn next<'a>(bytes: &mut &'a [u8]) -> Result<Option<(u8, &'a [u8])>, Garbled> {
    let Some(([tag, length @ ..], rest)) = bytes.split_first_chunk::<HEADER>() else { return Ok(None) };
    if !b"TSDMJ".contains(tag) {
        return Err(Garbled(format!("unknown tag {tag}")));
    }
    let Some((body, rest)) = rest.split_at_checked(u32::from_le_bytes(*length) as usize) else { return Ok(None) };
    *bytes = rest;
    Ok(Some((*tag, body)))
}

/// Moves the whole frames at the start of `buffer` into `events`, each after the journal's entries that came before it.
pub(crate) fn take_events(
    buffer: &mut Vec<u8>,
    mut journal: Option<&mut Journal>,
    events: &mut Vec<Event>,
) -> Result<(), Garbled> {
    let mut rest = buffer.as_slice();
    while let Some((tag, body)) = next(&mut rest)? {
        match (tag, body.as_chunks().0, &mut journal) {
            (b'S', [id, thread], _) => {
                events.push(Event::Started(JobId(u64::from_le_bytes(*id)), u64::from_le_bytes(*thread)));
            }
            (b'D', [id, micros, cpu], _) => {
                let [id, micros, cpu_micros] = [*id, *micros, *cpu].map(u64::from_le_bytes);
                events.push(Done { id: JobId(id), micros, cpu_micros }.into());
            }
            (b'M', [position], Some(journal)) => take_entries(journal, u64::from_le_bytes(*position), events),
            _ => events.push(json(body)?),
        }
    }
    buffer.drain(..buffer.len() - rest.len());
    Ok(())
}

/// The same for the journal's entries before `end`.
pub(crate) fn take_entries(journal: &mut Journal, end: u64, events: &mut Vec<Event>) {
    let end = end.min(journal.end());
    while let Some(entry) = journal.read_before(end) {
        events.extend(entry.done.map(Event::from));
        events.push(Event::Started(entry.started, entry.thread));
    }
}

/// What a pool sends.
pub(crate) enum Sent {
    Task(Queued),
    Order(Order),
}

/// A [`Task`] as it arrives. The thread that runs it parses it.
pub(crate) struct Queued {
    pub id: JobId,
    pub start_by: Moment,
    pub queue: String,
    pub payload: String,
}

/// Hands over the whole frames at the start of `buffer`, and removes them.
pub(crate) fn take_orders(buffer: &mut Vec<u8>, mut receive: impl FnMut(Sent)) -> Result<(), Garbled> {
    let mut rest = buffer.as_slice();
    while let Some((tag, body)) = next(&mut rest)? {
        receive(if tag == b'T' {
            Sent::Task(task(body).ok_or_else(|| Garbled("a bad task".into()))?)
        } else {
            Sent::Order(json(body)?)
        });
    }
    buffer.drain(..buffer.len() - rest.len());
    Ok(())
}

fn task(body: &[u8]) -> Option<Queued> {
    let (id, body) = body.split_first_chunk()?;
    let (start_by, body) = body.split_first_chunk()?;
    let (_capsule, body) = body.split_first_chunk::<4>()?;
    let (length, body) = body.split_first_chunk()?;
    let (queue, payload) = str::from_utf8(body).ok()?.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let (id, start_by) = (JobId(u64::from_le_bytes(*id)), Moment(u64::from_le_bytes(*start_by)));
    Some(Queued { id, start_by, queue: queue.into(), payload: payload.into() })
}

/// serde's message can quote the frame, which may hold a password, so only the position is kept.
fn json<T: serde::de::DeserializeOwned>(body: &[u8]) -> Result<T, Garbled> {
    serde_json::from_slice(body)
        .map_err(|error| Garbled(format!("{:?} error at byte {}", error.classify(), error.column())))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::journal::Entry;

    #[test]
    fn stray_text_is_refused() {
        assert!(take_events(&mut b"hello, world".to_vec(), None, &mut Vec::new()).is_err());
    }

    #[test]
    fn a_frame_comes_between_the_entries_that_it_was_written_between() {
        let mut pool = Journal::create().unwrap();
        let (mut runner, mut stream, mut events) = (Journal::open(&pool.path()).unwrap(), Vec::new(), Vec::new());
        runner.write(Entry { done: None, started: JobId(1), thread: 0 });
        put_mark(&mut stream, runner.position());
        put_json(&mut stream, &Event::Pong);
        runner.write(Entry { done: None, started: JobId(2), thread: 0 });
        take_events(&mut stream, Some(&mut pool), &mut events).unwrap();
        assert!(matches!(events[..], [Event::Started(JobId(1), _), Event::Pong]), "{events:?}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), ..ProptestConfig::default() })]

        #[test]
        fn events_survive_any_split(ids in vec(any::<u64>(), 0..8), piece in 1..40usize) {
            let mut stream = Vec::new();
            for id in &ids {
                put_started(&mut stream, JobId(*id));
                put_json(&mut stream, &Event::Released(JobId(*id)));
            }
            let (mut buffer, mut events) = (Vec::new(), Vec::new());
            for bytes in stream.chunks(piece) {
                buffer.extend(bytes);
                take_events(&mut buffer, None, &mut events).unwrap();
            }
            let expected: Vec<_> = ids.iter().flat_map(|id| [Event::Started(JobId(*id), 0), Event::Released(JobId(*id))]).collect();
            prop_assert_eq!(format!("{events:?}"), format!("{expected:?}"));
        }
    }
}
