//! Starting Ruby. Our files reach it over the socket, so nothing is installed and nothing is written to disk.

use std::process::Command;

use posse_config::App;

macro_rules! files {
    ($($name:literal),+) => {
        [$(($name, include_str!(concat!("../ruby/", $name, ".rb")))),+]
    };
}

/// Reads each file's name, length and text from standard input, which it first takes away from the app.
const LOADER: &str = "$posse = IO.for_fd(0, autoclose: false).dup.binmode; STDIN.reopen(File::NULL); \
                      $posse.each_line { |l| n, s = l.split; eval($posse.read(s.to_i).force_encoding('UTF-8'), TOPLEVEL_BINDING, n) }";

pub(crate) fn command(app: &App) -> Command {
    let mut command = Command::new(&app.ruby);
    command.args(["-e", LOADER]).envs(app.gemfile.iter().map(|gemfile| ("BUNDLE_GEMFILE", gemfile)));
    // With glibc's default of 8 a core, a threaded Ruby keeps far more memory than it uses.
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        command.env("MALLOC_ARENA_MAX", "2");
    }
    command
}

/// The files in the order of loading. The last never returns.
pub(crate) fn sources() -> Vec<u8> {
    let first = files!("journal", "wire", "text", "prelude");
    let rest = files!(
        "sidekiq_6",
        "sidekiq_7",
        "tls",
        "redis_options",
        "login",
        "overheard",
        "logging",
        "inheritance",
        "lifecycle",
        "patches",
        "seams",
        "throttled",
        "limit_fetch",
        "metrics",
        "cancellation",
        "stock_chain",
        "shortcut",
        "foreign_gems",
        "job_classes",
        "ports",
        "safe_pop",
        "gitlab",
        "gitlab_records",
        "waiting_jobs",
        "outcomes",
        "terminal",
        "signals",
        "forks",
        "schedule",
        "database",
        "catalog",
        "stock",
        "mold",
        "app",
        "failure",
        "cpu_clock",
        "failing",
        "execution",
        "threads",
        "due_jobs",
        "server",
        "host",
        "main"
    );
    let store = posse_store::ruby_library("Posse::Host");
    let files = first.into_iter().chain([("store", store.as_str())]).chain(rest);
    files.flat_map(|(name, text)| format!("posse/{name}.rb {}\n{text}", text.len()).into_bytes()).collect()
}
