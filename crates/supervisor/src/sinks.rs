//! Where the log goes. Every process's lines pass through here, whole, so they cannot interleave.

use std::fs::File;
use std::io::{self, IsTerminal, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};

use posse_config::{Format, Settings};
use rustix::event::{PollFd, PollFlags, poll};

use crate::{Error, text};

#[derive(Clone)]
pub(crate) struct Sinks(Arc<Mutex<Vec<Sink>>>);

struct Sink {
    file: File,
    format: Format,
    has_colour: bool,
}

impl Sinks {
    pub fn open(settings: &Settings) -> Result<Self, Error> {
        let file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let has_colour = file.is_terminal() && std::env::var_os("NO_COLOR").is_none();
        Ok(Self(Arc::new(Mutex::new(vec![Sink { file, format: settings.log_format, has_colour }]))))
    }

    pub fn reopen(&self) {}

    /// `lines` are JSON, and each ends in a newline.
    pub fn write(&self, lines: &[u8]) {
        for sink in self.0.lock().unwrap_or_else(PoisonError::into_inner).iter_mut() {
            match sink.format {
                Format::Json => sink.write(lines),
                Format::Text => {
                    let worded =
                        lines.split_inclusive(|byte| *byte == b'\n').map(|line| text::word(line, sink.has_colour));
                    sink.write(worded.collect::<String>().as_bytes());
                }
            }
        }
    }

    /// Copies a pool's log until it ends. A last line that the pool did not live to finish is dropped.
    pub fn relay(&self, mut log: PipeReader) {
        const ROOM: usize = 256 << 10;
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

impl Sink {
    fn write(&mut self, mut lines: &[u8]) {
        while !lines.is_empty() {
            match self.file.write(lines) {
                Ok(count @ 1..) => lines = &lines[count..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    _ = poll(&mut [PollFd::new(&self.file, PollFlags::OUT)], None);
                }
                Ok(0) | Err(_) => return,
            }
        }
    }
}
