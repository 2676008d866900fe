//! GitLab's format for large arguments: the JSON of `args`, deflated, in base64, as the only argument.

use std::io::{Read, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::Compression;
use flate2::bufread::{GzDecoder, ZlibDecoder};
use flate2::write::ZlibEncoder;

use crate::payload::nests_deeper_than;
use crate::{Job, MAX_NESTING};

/// Why a compressed job's arguments cannot be restored.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InflateError {
    #[error("a compressed job must have exactly one argument, a string")]
    Conflict,
    #[error("cannot decompress the job's arguments: {0}")]
    Damaged(&'static str),
    #[error("the job's arguments inflate past the limit of {0} bytes; see --max-job-size")]
    TooLarge(usize),
}

/// As in GitLab, the key's presence decides, not its value.
pub fn is_compressed(job: &Job) -> bool {
    job.raw("compressed").is_some()
}

/// Deflates text as a zlib stream, in base64.
pub fn deflate(text: &str) -> String {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::new(5));
    let deflated = encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish());
    STANDARD.encode(deflated.expect("writing to a Vec cannot fail"))
}

/// The job with its arguments compressed.
pub fn compress(job: &Job) -> Job {
    let args = format!("[\"{}\"]", deflate(job.args()));
    job.edit().set_raw("args", args).set("compressed", true).set("original_job_size_bytes", job.args().len()).finish()
}

/// The bytes in the job's one argument.
fn decode(job: &Job) -> Result<Vec<u8>, InflateError> {
    // Base64 has no quote or backslash, so this cannot misread the JSON, and it spares a copy of what may be megabytes.
    let plain = job.args().strip_prefix("[\"").and_then(|rest| rest.strip_suffix("\"]"));
    if let Some(bytes) = plain.and_then(|text| STANDARD.decode(text).ok()) {
        return Ok(bytes);
    }
    let (mut encoded,): (String,) = job.get("args").ok_or(InflateError::Conflict)?;
    encoded.retain(|c| !c.is_ascii_whitespace());
    STANDARD.decode(encoded).map_err(|_| InflateError::Damaged("they are not base64"))
}

/// The job as its class must see it, provided that the arguments inflate to at most `limit` bytes.
pub fn inflate(job: &Job, limit: usize) -> Result<Job, InflateError> {
    use InflateError::Damaged;

    let deflated = decode(job)?;
    let mut args = Vec::with_capacity(job.get("original_job_size_bytes").unwrap_or(0).min(limit).min(32 << 20));
    let most = (limit as u64).saturating_add(1);
    match deflated.as_slice() {
        gzip @ [0x1F, 0x8B, ..] => GzDecoder::new(gzip).take(most).read_to_end(&mut args),
        zlib => ZlibDecoder::new(zlib).take(most).read_to_end(&mut args),
    }
    .map_err(|_| Damaged("they are not a whole zlib or gzip stream"))?;
    if args.len() > limit {
        return Err(InflateError::TooLarge(limit));
    }
    if nests_deeper_than(&args, MAX_NESTING - 1) {
        return Err(Damaged("they are nested too deeply"));
    }
    let args = serde_json::from_slice::<&serde_json::value::RawValue>(&args).ok().filter(|a| a.get().starts_with('['));
    let args = args.ok_or(Damaged("they do not inflate to a JSON array"))?;
    Ok(job.edit().set_raw("args", args.get()).remove("compressed").remove("original_job_size_bytes").finish())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn compressed(encoded: &str) -> Job {
        Job::empty().edit().set("args", vec![encoded]).set("compressed", false).finish()
    }

    #[test]
    fn reads_zlib_and_gzip() {
        let args = r#"[1,"hello",{"a":null}]"#;
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(args.as_bytes()).unwrap();
        for encoded in ["eF6LNtRRykjNyclX0qlWSlSyyivNyamNBQBMrAcs", &STANDARD.encode(gzip.finish().unwrap())] {
            assert_eq!(inflate(&compressed(encoded), 22).unwrap().as_str(), format!(r#"{{"args":{args}}}"#));
            assert_eq!(inflate(&compressed(encoded), 21).unwrap_err(), InflateError::TooLarge(21));
        }
    }

    #[test]
    fn refuses_damaged_arguments() {
        let cut_short = "eF6LNtRRykjNyclX0qlWSlSyyivNyamNBQBM";
        for encoded in
            ["!!", "AAAA", cut_short, &deflate("{}"), &deflate(r#"[],"class":"B""#), &deflate(&"[".repeat(200))]
        {
            assert!(matches!(inflate(&compressed(encoded), 1000), Err(InflateError::Damaged(_))), "{encoded}");
        }
        let two = Job::parse(br#"{"args":["a","b"],"compressed":true}"#).unwrap();
        assert_eq!(inflate(&two, 1000).unwrap_err(), InflateError::Conflict);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

        #[test]
        fn inflating_undoes_compressing(args in proptest::collection::vec(".*", 0..8)) {
            let job = Job::empty().edit().set("class", "A").set("args", args).finish();
            let restored = inflate(&compress(&job), 1 << 20).unwrap();
            prop_assert_eq!(restored.as_str(), job.as_str());
        }
    }
}
