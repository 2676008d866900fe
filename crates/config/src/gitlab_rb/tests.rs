use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::*;

/// The value of `sidekiq['x']` after `source`, or the error.
fn x(source: &str) -> Result<Value, String> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("secret"), " s3 \n").unwrap();
    std::fs::write(directory.path().join("other.rb"), "a = 2\nsidekiq['x'] = ['other']").unwrap();
    std::fs::write(directory.path().join("f.rb"), source).unwrap();
    let variables =
        [("N", "12 threads"), ("DIR", directory.path().to_str().unwrap())].map(|(k, v)| (k.into(), v.into()));
    let found =
        Assignments::read(&directory.path().join("f.rb"), &variables.into()).and_then(|file| file.get("sidekiq['x']"));
    found.map(|found| found.unwrap_or_default().0).map_err(|error| error.to_string())
}

#[test]
fn evaluates_what_people_write() {
    for (source, value) in [
        ("sidekiq['x'] = 1\nsidekiq[:x] = 1_000 # the last wins", json!(1000)),
        ("sidekiq['x'] = ['*'] * 2 + %w[a b]", json!(["*", "*", "a", "b"])),
        ("sidekiq['x'] = []\nsidekiq['x'] << 'a' << :b\nsidekiq['x'] += [nil]", json!(["a", "b", null])),
        ("q = 'urgency'\nq += '=high'\nsidekiq['x'] = \"#{q}&n=#{2 * 3}\" '!'", json!("urgency=high&n=6!")),
        ("sidekiq['x'] = <<~TEXT.strip\n  a\n   #{1}\nTEXT", json!("a\n 1")),
        (
            "sidekiq['x'] = [ENV['N'].to_i, ENV['NO'].to_i, ENV.fetch('NO', 'd'), ENV.fetch('NO') { 4 }, ENV['NO'] || 5]",
            json!([12, 0, "d", 4, 5]),
        ),
        ("p = ENV['DIR'] + '/secret'\nsidekiq['x'] = [File.read(p).strip, File.read(p).chomp]", json!(["s3", " s3 "])),
        ("a = 1\nfrom_file 'other.rb'\nsidekiq['x'] << a", json!(["other", 1])),
        (
            "sidekiq['x'] = { a: { 'b' => 1.5 } }\nsidekiq['x']['a']['c'] = true",
            json!({ "a": { "b": 1.5, "c": true } }),
        ),
        (
            "if ENV['NO'] then sidekiq['x'] = 1 elsif ENV['N'] != '' then sidekiq['x'] = 2 end\nsidekiq['x'] ||= 3",
            json!(2),
        ),
        ("sidekiq['x'] = 1 if `hostname` == 'a'\nsidekiq['x'] = 2", json!(2)),
        ("eval \"sidekiq['x'] = 7\"", json!(7)),
        (
            "sidekiq['x'] = 1\npuma['y'] = `true`\nroles %w[a]\n[1].each { |n| gitlab_rails[\"k#{n}\"] = sidekiq['x'] }",
            json!(1),
        ),
        ("# encoding: iso-8859-1\nsidekiq['x'] = 'é'", json!("é")),
    ] {
        assert_eq!(x(source), Ok(value), "{source}");
    }
}

#[test]
fn what_cannot_be_evaluated_is_an_error_with_its_line() {
    for (source, cause) in [
        ("sidekiq['x'] = `nproc`.to_i", "not evaluated"),
        ("n = Etc.nprocessors\nsidekiq['x'] = n", "`Etc.nprocessors`"),
        ("sidekiq['x'] = 2 if Socket.gethostname == 'a'", "condition"),
        ("case 1 when 1 then sidekiq['x'] = 2 end", "not evaluated"),
        ("4.times { sidekiq['x'] << '*' }", "not evaluated"),
        ("a = [1]; [2].each { |n| a << n }; sidekiq['x'] = a", "not evaluated"),
        ("a = [1]; b = a; b << 2; sidekiq['x'] = a", "another name"),
        ("sidekiq['x'] = [1]; sidekiq['x'].sort!", "`sort!`"),
        ("sidekiq[key] = 1", "not evaluated"),
        ("sidekiq.merge!('x' => 1)", "not evaluated"),
        ("tune(sidekiq)", "not evaluated"),
        ("sidekiq['x'], y = 1, 2", "not evaluated"),
        ("sidekiq['x'] = puma['y']", "not evaluated"),
        ("sidekiq['x'] = ENV.fetch('NO')", "NO is not set"),
        ("sidekiq['x'] = File.read('/no/such')", "/no/such cannot be read"),
        ("Dir['*.rb'].each { |path| from_file path }", "brought in"),
        ("sidekiq[‘x’] = 1", "curly quotes"),
        ("sidekiq['x'] = [‘*’]", "curly quotes"),
        ("sidekiq['x'] = “a b”, [", "curly quotes"),
        ("sidekiq['x'] = ]", "not valid Ruby"),
        ("sidekiq['x'] = ['*'] * 1_000_000_000", "limit of 64 MiB"),
        (&format!("a = 'aa'; {}", "a += a; ".repeat(99)), "limit of 64 MiB"),
        (&format!("sidekiq['x'] = {}1", "1 + ".repeat(500_000)), "nested deeper"),
        (&format!("a = {}{}", "[".repeat(5000), "]".repeat(5000)), "nested deeper"),
        (&"(".repeat(100_000), "nest"),
    ] {
        let error = x(&format!("sidekiq['x'] = []\n{source}")).unwrap_err();
        assert!(error.contains("f.rb:2: ") && error.contains(cause), "{source:.80}: {error}");
    }
    assert!(x("from_file 'f.rb'").unwrap_err().contains("include itself"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8), cases: 100, ..ProptestConfig::default() })]

    #[test]
    fn literals_survive(words in proptest::collection::vec("[ -~é]{0,8}", 0..4), number: i32) {
        let quoted: Vec<_> = words.iter().map(|word| format!("'{}'", word.replace('\\', "\\\\").replace('\'', "\\'"))).collect();
        prop_assert_eq!(x(&format!("sidekiq['x'] = [[{}], {number}]", quoted.join(","))), Ok(json!([words, number])));
    }

    #[test]
    fn any_text_gives_a_value_or_names_a_line(source in r"(sidekiq\['x'\]|a|1|'s'| = | << | \* | \+ |\[|\]|\n|\.to_i| if |nil){0,12}") {
        prop_assert!(x(&source).err().is_none_or(|error| error.contains("f.rb:")));
    }
}
