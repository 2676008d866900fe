//! Where the log goes. Every process's lines pass through here, whole, so they cannot interleave.

use std::fs::{self, File};
use std::io::{self, IsTerminal, PipeReader, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use posse_config::{Destination, Format, Level, Target};
use rustix::event::{PollFd, PollFlags, poll};

use crate::{Error, journald, text};

#[derive(Clone)]
pub(crate) struct Sinks(Arc<Shared>);

struct Shared {
    open: Mutex<Vec<Sink>>,
    /// Taken up at the next write. The supervisor's loop must not wait for `open`, which a slow reader can hold.
    replacements: Mutex<Option<Vec<Sink>>>,
}

struct Sink {
    target: Target,
    file: File,
    format: Format,
    /// Set if lines come that are below its level.
    least: Option<Level>,
    has_colour: bool,
    is_journal: bool,
    /// The rest of a line whose start was written and could not be taken back.
    unfinished: Vec<u8>,
    lost: usize,
}

impl Sinks {
    pub fn open(destinations: &[Destination]) -> Result<Self, Error> {
        Ok(Self(Arc::new(Shared { open: Sink::open_all(destinations)?.into(), replacements: None.into() })))
    }

    /// Opens the files afresh. If one cannot be opened, the old ones all stay in use.
    pub fn reopen(&self, destinations: &[Destination]) -> Result<(), Error> {
        *lock(&self.0.replacements) = Some(Sink::open_all(destinations)?);
        Ok(())
    }

    /// `lines` are JSON, and each ends in a newline.
    pub fn write(&self, lines: &[u8]) {
        let mut sinks = lock(&self.0.open);
        if let Some(mut replacements) = lock(&self.0.replacements).take() {
            for new in &mut replacements {
                new.lost = sinks.iter().find(|old| old.target == new.target).map_or(0, |old| old.lost);
            }
            *sinks = replacements;
        }
        let notices = sinks.iter_mut().enumerate().filter_map(|(index, sink)| Some((index, sink.take(lines)?)));
        for (index, notice) in Vec::from_iter(notices) {
            sinks.iter_mut().enumerate().filter(|(other, _)| *other != index).for_each(|(_, sink)| sink.word(&notice));
        }
    }

    /// Copies a pool's log until it ends. A last line that the pool did not live to finish is dropped.
    pub fn relay(&self, mut log: PipeReader) {
        const ROOM: usize = 128 << 10;
        let (mut buffer, mut filled) = (Vec::new(), 0);
        loop {
            buffer.resize(ROOM.max(2 * filled), 0);
            let count = match log.read(&mut buffer[filled..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Ok(0) | Err(_) => return,
                Ok(count) => count,
            };
            let whole = memchr::memrchr(b'\n', &buffer[filled..filled + count]).map_or(0, |at| filled + at + 1);
            self.write(&buffer[..whole]);
            buffer.copy_within(whole..filled + count, 0);
            filled = filled + count - whole;
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Sink {
    fn open_all(destinations: &[Destination]) -> Result<Vec<Self>, Error> {
        let open = |Destination { target, format, level }: &Destination| {
            let file = match target {
                Target::Stdout => File::from(io::stdout().as_fd().try_clone_to_owned()?),
                Target::Stderr => File::from(io::stderr().as_fd().try_clone_to_owned()?),
                Target::File(path) => {
                    let made = path.parent().map_or(Ok(()), fs::create_dir_all);
                    let opened = made.and_then(|()| File::options().append(true).create(true).mode(0o640).open(path));
                    opened.map_err(|error| Error::Write(path.clone(), error))?
                }
            };
            let has_colour = file.is_terminal() && std::env::var_os("NO_COLOR").is_none();
            let least = destinations.iter().any(|other| other.level < *level).then_some(*level);
            let is_journal = journald::receives(&file);
            Ok(Self {
                target: target.clone(),
                file,
                format: *format,
                least,
                has_colour,
                is_journal,
                unfinished: Vec::new(),
                lost: 0,
            })
        };
        let mut sinks = destinations.iter().map(open).collect::<Result<Vec<_>, Error>>()?;
        // `systemctl status` is where one looks for the cause of a failure, wherever the log goes.
        if journald::receives(io::stderr()) && !sinks.iter().any(|sink| sink.is_journal) {
            sinks.push(open(&Destination { target: Target::Stderr, format: Format::Text, level: Level::Error })?);
        }
        Ok(sinks)
    }

    /// Once lines fit again, it says how many did not. Gives that notice, for the other destinations.
    fn take(&mut self, lines: &[u8]) -> Option<Vec<u8>> {
        let lost = self.lost;
        self.word(lines);
        if lost == 0 || self.lost > lost {
            return None;
        }
        let notice = posse_log::loss_notice(Level::Error, lost as u64, "could not be written to the log");
        self.word(&notice);
        let is_told = self.lost == lost || !self.unfinished.is_empty();
        self.lost = if is_told { 0 } else { lost };
        is_told.then_some(notice)
    }

    fn word(&mut self, lines: &[u8]) {
        if self.format == Format::Json && self.least.is_none() && !self.is_journal {
            return self.write(lines);
        }
        let mut chosen = Vec::new();
        for line in lines.split_inclusive(|byte| *byte == b'\n') {
            let severity = line.strip_prefix(br#"{"severity":""#).unwrap_or_default();
            let level = Level::ALL.into_iter().find(|level| severity.starts_with(level.as_str().as_bytes()));
            let prefix = level.filter(|_| self.is_journal).map_or("", journald::prefix).as_bytes();
            match self.format {
                _ if level < self.least => {}
                Format::Json => chosen.extend([prefix, line].concat()),
                Format::Text => {
                    let words = text::word(line, self.has_colour);
                    chosen.extend(words.split_inclusive('\n').flat_map(|part| [prefix, part.as_bytes()].concat()));
                }
            }
        }
        self.write(&chosen);
    }

    /// Lines that do not fit, on a full disk, are counted and dropped. No job waits or fails for them.
    fn write(&mut self, lines: &[u8]) {
        let caught_up = put(&self.file, &self.unfinished);
        self.unfinished.drain(..caught_up);
        let written = if self.unfinished.is_empty() { put(&self.file, lines) } else { 0 };
        let (done, rest) = lines.split_at(written);
        self.lost += memchr::memchr_iter(b'\n', rest).count();
        let stub = done.len() - memchr::memrchr(b'\n', done).map_or(0, |at| at + 1);
        if stub > 0 && !rest.is_empty() && self.take_back(stub).is_err() {
            self.unfinished = rest[..=memchr::memchr(b'\n', rest).unwrap_or(0)].to_vec();
        }
    }

    fn take_back(&mut self, bytes: usize) -> io::Result<()> {
        let end = self.file.seek(SeekFrom::End(-(bytes as i64)))?;
        self.file.set_len(end)
    }
}

/// Writes as much as it can, and returns how much that was.
fn put(mut file: &File, bytes: &[u8]) -> usize {
    let mut written = 0;
    while written < bytes.len() {
        match file.write(&bytes[written..]) {
            Ok(count @ 1..) => written += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                _ = poll(&mut [PollFd::new(&file, PollFlags::OUT)], None)
            }
            Ok(0) | Err(_) => break,
        }
    }
    written
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_lines_are_counted_until_a_notice_of_them_is_written() {
        let to =
            |path: &str| Destination { target: Target::File(path.into()), format: Format::Json, level: Level::Info };
        let mut sink = Sink::open_all(&[to("/dev/full")]).unwrap().remove(0);
        // Nothing always fits, and the notice after it does not.
        ["a\nb\nc\n", "", "d\n"].iter().for_each(|lines| _ = sink.take(lines.as_bytes()));

        let (reader, writer) = io::pipe().unwrap();
        sink.file = File::from(std::os::fd::OwnedFd::from(writer));
        ["e\n", "f\n"].iter().for_each(|lines| _ = sink.take(lines.as_bytes()));
        drop(sink);
        let written = io::read_to_string(reader).unwrap();
        assert!(
            matches!(Vec::from_iter(written.lines())[..], ["e", notice, "f"] if notice.contains("\"4 lines could not"))
        );
    }
}
