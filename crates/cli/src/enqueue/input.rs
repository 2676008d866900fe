//! Standard input, as one job to a line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};

use anyhow::{Context, ensure};
use posse_catalog::text;
use serde_json::value::RawValue;

/// It waits in a file, so that it can be checked and then pushed while memory stays flat.
pub struct Input {
    file: File,
    max_bytes: usize,
    /// What a line stands for, to whoever wrote the input.
    unit: &'static str,
}

impl Input {
    /// `has_class` says whether an array on a line of its own is one job's arguments, or must be an array of jobs.
    pub fn read(max_bytes: usize, has_class: bool) -> anyhow::Result<Self> {
        let file = spool().context("cannot copy the input to a temporary file")?;
        let mut input = Self { file, max_bytes, unit: "line" };
        let first = input.lines()?.next().transpose()?.map(|(_, line)| line).unwrap_or_default();
        let is_cut_short = serde_json::from_str::<&RawValue>(&first).is_err_and(|error| error.is_eof());
        let is_array = first.starts_with('[') && (is_cut_short || !has_class);
        if is_array || (first.starts_with('{') && is_cut_short) {
            input.unfold()?;
        }
        Ok(input)
    }

    /// Each line that is not blank, with its name.
    pub fn lines(&mut self) -> io::Result<impl Iterator<Item = anyhow::Result<(String, String)>>> {
        self.file.rewind()?;
        let (mut file, max_bytes, unit) = (BufReader::new(&self.file), self.max_bytes, self.unit);
        let lines = std::iter::from_fn(move || {
            let mut line = Vec::new();
            let read = (&mut file).take(max_bytes as u64 + 1).read_until(b'\n', &mut line);
            read.map(|count| (count > 0).then_some(line)).transpose()
        });
        let text = move |line: io::Result<Vec<u8>>| {
            let line = line?;
            ensure!(line.len() <= max_bytes, "it is longer than the limit of {} MiB", max_bytes >> 20);
            Ok(str::from_utf8(&line).context("it is not UTF-8")?.trim_start_matches('\u{FEFF}').trim().to_owned())
        };
        Ok(lines.zip(1..).filter_map(move |(line, number)| match text(line) {
            Ok(text) => (!text.is_empty()).then(|| Ok((format!("{unit} {number}"), text))),
            Err(error) => Some(Err(error.context(format!("{unit} {number}")))),
        }))
    }

    /// Makes lines of an array of jobs, or of jobs that take several lines each, as `jq` prints them.
    fn unfold(&mut self) -> anyhow::Result<()> {
        let limit = self.max_bytes;
        ensure!(
            self.file.metadata()?.len() <= limit as u64,
            "input over {} MiB must have one job to a line",
            limit >> 20
        );
        self.file.rewind()?;
        let whole = io::read_to_string(&self.file).context("the input is not UTF-8")?;
        let values = serde_json::Deserializer::from_str(whole.trim_start_matches('\u{FEFF}')).into_iter();
        let mut jobs: Vec<&RawValue> = values.collect::<Result<_, _>>().context("the input is not JSON")?;
        if let [only] = jobs[..] {
            // An array of plain values is one job's arguments.
            let is_job = |item: &&RawValue| item.get().starts_with(['[', '{']);
            jobs =
                serde_json::from_str(only.get()).ok().filter(|items: &Vec<_>| items.iter().all(is_job)).unwrap_or(jobs);
        }
        let mut file = io::BufWriter::new(tempfile::tempfile()?);
        jobs.iter().try_for_each(|job| writeln!(file, "{}", job.get().replace(['\r', '\n'], "")))?;
        self.file = file.into_inner()?;
        self.unit = "job";
        Ok(())
    }
}

/// Standard input as UTF-8, in a file without a name.
fn spool() -> io::Result<File> {
    let (mut file, mut input) = (tempfile::tempfile()?, io::stdin().lock());
    if matches!(input.fill_buf()?, [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [_, 0, ..] | [0, _, ..]) {
        let mut bytes = Vec::new();
        input.read_to_end(&mut bytes)?;
        file.write_all(text::decode(&bytes).as_bytes())?;
    } else {
        io::copy(&mut input, &mut file)?;
    }
    file.rewind().map(|()| file)
}
