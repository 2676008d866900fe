//! The private Redis of `--embedded-redis`.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use posse_config::Redis;
use posse_runner::process;
use posse_store::Store;
use rustix::process::{Pid, Signal, WaitOptions, waitpid};

/// The longest path that a Unix socket can have.
const MAX_SOCKET_PATH: usize = 107;

pub(crate) struct Embedded {
    directory: PathBuf,
    /// The server's pid, or when to start it again.
    server: Result<u32, Instant>,
    /// Two servers on one append-only file would corrupt it.
    _lock: File,
}

impl Embedded {
    /// Returns once the server answers, which is after it has read its data.
    pub async fn start(directory: &Path, redis: &Redis) -> Result<Self, String> {
        let shown = directory.display();
        if directory.join("redis.sock").as_os_str().len() > MAX_SOCKET_PATH {
            return Err(format!("{shown} is too long a path for a Unix socket; choose a shorter one"));
        }
        let lock = DirBuilder::new().recursive(true).mode(0o700).create(directory).and_then(|()| File::open(directory));
        let lock = lock.map_err(|error| format!("cannot use {shown}: {error}"))?;
        lock.try_lock().map_err(|_| format!("{shown} is in use by another daemon"))?;
        make_private(directory).map_err(|error| format!("cannot make the data in {shown} private: {error}"))?;
        let pid = spawn(directory, &lock)?;
        let mut store = Store::new(redis.clone());
        while store.has_due_jobs().await.is_err() {
            if has_exited(pid) {
                let log = fs::read_to_string(directory.join("redis.log")).unwrap_or_default();
                return Err(format!("Redis did not start: {}", log.lines().last().unwrap_or("it wrote no log")));
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(Self { directory: directory.to_owned(), server: Ok(pid), _lock: lock })
    }

    pub fn note_exit(&mut self, pid: u32, status: ExitStatus) {
        if self.server == Ok(pid) {
            tracing::warn!(pid, "the embedded Redis ended with {}; starting it again", process::describe(status));
            self.server = Err(Instant::now() + Duration::from_millis(250));
        }
    }

    /// Starts the server again if it is time, even during a stop, when pools need it to hand jobs back.
    pub fn tend(&mut self, now: Instant) -> Option<Instant> {
        if self.server.is_err_and(|due| now >= due) {
            let spawned = spawn(&self.directory, &self._lock).inspect_err(|cause| tracing::error!("{cause}"));
            self.server = spawned.or(Err(now + Duration::from_secs(5)));
        }
        self.server.err()
    }

    /// Every write is on disk already, so a server that dawdles may safely be killed afterwards.
    pub async fn stop(self) {
        let Ok(pid) = self.server else { return };
        process::signal(pid, Signal::TERM);
        let deadline = Instant::now() + Duration::from_secs(5);
        while !has_exited(pid) && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

/// The directory itself may be shared, as systemd's `StateDirectory` is. New files are private by the server's umask.
fn make_private(directory: &Path) -> std::io::Result<()> {
    for (name, mode) in [("appendonlydir", 0o700), ("appendonly.aof", 0o600), ("dump.rdb", 0o600), ("redis.log", 0o600)]
    {
        let path = directory.join(name);
        if path.exists() {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
    }
    Ok(())
}

fn has_exited(pid: u32) -> bool {
    !matches!(waitpid(Pid::from_raw(pid as i32), WaitOptions::NOHANG), Ok(None))
}

/// The server shares the `lock`, which so lasts as long as either of us.
fn spawn(directory: &Path, lock: &File) -> Result<u32, String> {
    for program in ["redis-server", "valkey-server"] {
        let mut command = Command::new(program);
        command.args([
            "--port",
            "0",
            "--unixsocket",
            "redis.sock",
            "--unixsocketperm",
            "700",
            "--logfile",
            "redis.log",
        ]);
        command.args(["--appendonly", "yes", "--appendfsync", "always", "--save", ""]).current_dir(directory);
        command
            .stdin(lock.try_clone().map_err(|error| error.to_string())?)
            .stdout(Stdio::null())
            .env_remove("NOTIFY_SOCKET");
        match process::detach(process::keep_private(&mut command), Some(Signal::TERM)).spawn() {
            Ok(server) => return Ok(server.id()),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            Err(error) => return Err(format!("cannot start {program}: {error}")),
        }
    }
    Err("neither redis-server nor valkey-server is on the PATH; install one".into())
}
