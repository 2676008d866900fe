//! A ring in memory that a pool shares with one runner. `ruby/journal.rb` is the other end.
//!
//! The pool must know of a start before the job runs, or a crash would have the wrong suspects. Saying so on the socket
//! costs a system call and wakes the pool, which takes longer than a short job does. What is in the journal outlives
//! the runner just as well, and the pool reads it when it likes.
//!
//! The first word is the pool's promise: it will read the journal after that moment. A runner that finds the moment
//! past uses the socket. Each [`Entry`] is five words and a seal, which is their sum plus one. The pool clears an entry
//! that it has read, so one that is half written cannot have the right seal.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{io, ptr};

use posse_protocol::runner::{Ended, Ending, Event};
use posse_protocol::{JobId, Moment};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

const ENTRIES: usize = 1024;
const ENTRY_WORDS: usize = 6;
const WORDS: usize = 1 + ENTRIES * ENTRY_WORDS;
const BYTES: usize = WORDS * size_of::<u64>();

/// A job that has ended well, with nothing to add.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Done {
    pub id: JobId,
    pub micros: u64,
    pub cpu_micros: u64,
}

impl From<Done> for Event {
    fn from(Done { id, micros, cpu_micros }: Done) -> Self {
        Self::Ended(Ended { id, ending: Ending::Done, micros, cpu_micros: Some(cpu_micros), fields: None })
    }
}

/// A thread starts a job, and may have just finished another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Entry {
    pub done: Option<Done>,
    pub started: JobId,
    pub thread: u64,
}

pub(crate) struct Journal {
    file: File,
    /// Valid until this is dropped, and never lent for longer.
    words: &'static [AtomicU64],
    /// How many entries this end has written, or read.
    position: u64,
}

impl Journal {
    /// Its size is sealed, since reading a page that a runner had cut off would kill the pool.
    pub fn create() -> io::Result<Self> {
        let file = File::from(memfd_create("posse-journal", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        file.set_len(BYTES as u64)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::SEAL)?;
        Self::map(file)
    }

    /// Where a runner can [`open`](Self::open) it, even one that a mold has forked.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.file.as_raw_fd()).into()
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        if file.metadata()?.len() != BYTES as u64 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Self::map(file)
    }

    #[allow(unsafe_code, reason = "there is no safe way to share memory with another process")]
    fn map(file: File) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses a fresh, aligned range, and the file is that long and cannot shrink. Any bits make
        // a valid atomic, so nothing that the other process writes can break this one.
        let words = unsafe {
            let start = mmap(ptr::null_mut(), BYTES, access, MapFlags::SHARED, &file, 0)?;
            std::slice::from_raw_parts(start.cast(), WORDS)
        };
        Ok(Self { file, words, position: 0 })
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    // ---- The runner's end

    pub fn promised(&self) -> Moment {
        Moment(self.words[0].load(Ordering::Acquire))
    }

    /// False if the ring is full.
    pub fn write(&mut self, entry: Entry) -> bool {
        let (slot, fields) = (self.slot(self.position), entry.to_words());
        let is_free = slot[ENTRY_WORDS - 1].load(Ordering::Acquire) == 0;
        if is_free {
            let values = fields.into_iter().chain([seal(fields)]);
            slot.iter().zip(values).for_each(|(word, value)| word.store(value, Ordering::Release));
            self.position += 1;
        }
        is_free
    }

    // ---- The pool's end

    pub fn promise(&self, moment: Moment) {
        self.words[0].store(moment.0, Ordering::Release);
    }

    /// The position after the last entry that is whole.
    pub fn end(&self) -> u64 {
        self.position + (self.position..).take(ENTRIES).take_while(|at| self.entry(*at).is_some()).count() as u64
    }

    /// Takes the next entry, if that comes before `end`.
    pub fn read_before(&mut self, end: u64) -> Option<Entry> {
        let entry = self.entry(self.position).filter(|_| self.position < end)?;
        self.slot(self.position).iter().for_each(|word| word.store(0, Ordering::Release));
        self.position += 1;
        Some(entry)
    }

    fn entry(&self, position: u64) -> Option<Entry> {
        let slot = self.slot(position);
        let [fields @ .., found]: [u64; ENTRY_WORDS] = std::array::from_fn(|at| slot[at].load(Ordering::Acquire));
        (found == seal(fields)).then(|| Entry::from_words(fields))
    }

    fn slot(&self, position: u64) -> &[AtomicU64] {
        &self.words[1 + position as usize % ENTRIES * ENTRY_WORDS..][..ENTRY_WORDS]
    }
}

impl Drop for Journal {
    #[allow(unsafe_code, reason = "it undoes the mapping")]
    fn drop(&mut self) {
        // SAFETY: this is the range that `map` made, and nothing borrows from it any longer.
        _ = unsafe { munmap(self.words.as_ptr().cast_mut().cast(), BYTES) };
    }
}

fn seal(fields: [u64; ENTRY_WORDS - 1]) -> u64 {
    fields.into_iter().fold(1, u64::wrapping_add)
}

/// No job has the id 0.
impl Entry {
    fn to_words(self) -> [u64; ENTRY_WORDS - 1] {
        let [id, micros, cpu_micros] = self.done.map_or([0; 3], |done| [done.id.0, done.micros, done.cpu_micros]);
        [id, micros, cpu_micros, self.started.0, self.thread]
    }

    fn from_words([id, micros, cpu_micros, started, thread]: [u64; ENTRY_WORDS - 1]) -> Self {
        Self { done: (id > 0).then_some(Done { id: JobId(id), micros, cpu_micros }), started: JobId(started), thread }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn entry(id: u64) -> Entry {
        let done = id.is_multiple_of(3).then_some(Done { id: JobId(id), micros: 7, cpu_micros: 0 });
        Entry { done, started: JobId(id + 1), thread: 99 }
    }

    #[test]
    fn an_entry_that_is_half_written_is_not_there() {
        let journal = Journal::create().unwrap();
        let fields = entry(3).to_words();
        for missing in [0, 1, 3, 4, 5] {
            for (at, value) in fields.into_iter().chain([seal(fields)]).enumerate() {
                journal.slot(0)[at].store(if at == missing { 0 } else { value }, Ordering::Release);
            }
            assert_eq!(journal.end(), 0);
        }
    }

    #[test]
    fn a_runner_cannot_cut_the_page_from_under_its_pool() {
        let journal = Journal::create().unwrap();
        assert!(Journal::open(&journal.path()).unwrap().file.set_len(0).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(6), ..ProptestConfig::default() })]

        #[test]
        fn entries_come_in_order_and_none_is_overwritten(turns in vec((0..1500u64, 0..1500u64), 1..8)) {
            let mut pool = Journal::create().unwrap();
            let (mut runner, mut unread) = (Journal::open(&pool.path()).unwrap(), VecDeque::new());
            for (writes, reads) in turns {
                for _ in 0..writes {
                    let (next, has_room) = (entry(runner.position() + 1), unread.len() < ENTRIES);
                    prop_assert_eq!(runner.write(next), has_room);
                    unread.extend(has_room.then_some(next));
                }
                prop_assert_eq!(pool.end(), runner.position());
                let end = pool.position() + reads;
                for _ in 0..reads {
                    prop_assert_eq!(pool.read_before(end), unread.pop_front());
                }
                prop_assert_eq!(pool.read_before(end), None);
            }
        }
    }
}
