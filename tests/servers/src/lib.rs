//! Throw-away PostgreSQL servers for tests and benchmarks. Each listens only on a Unix socket in
//! its own temporary folder. `scripts/with-install.sh` provides the programs, in `$BINDIR`.

pub mod answers;
mod citus;
pub mod compare;
pub mod datasketches;
pub mod generate;
mod shards;

pub use citus::Citus;
pub use shards::Shards;

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use postgres::types::FromSqlOwned;
use postgres::{Client, NoTls};
use tempfile::TempDir;

/// PostgreSQL refuses to run as root, so root runs it as this user.
const NOBODY: u32 = 65534;

pub struct Server {
    bindir: PathBuf,
    home: TempDir,
}

impl Server {
    /// A running server with the extension in its database `postgres`.
    pub fn new(settings: &[&str]) -> Self {
        Self::of_install("BINDIR", settings)
    }

    /// As [`Self::new`], with the programs that another environment variable names.
    pub fn of_install(variable: &str, settings: &[&str]) -> Self {
        let server = Self::initialized(variable, &[]);
        server.configure(settings);
        server.start();
        server.client().run("CREATE EXTENSION hyperbit");
        server
    }

    /// A new cluster that has not been started.
    pub fn initialized(variable: &str, initdb_options: &[&str]) -> Self {
        let server = Self::without_data(bindir(variable));
        let options = ["--no-sync", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--locale=C"];
        output(server.as_owner("initdb").args(options).args(initdb_options));
        server.configure(&["fsync = off", "jit = off", "timezone = UTC"]);
        server
    }

    /// A running standby that streams from this server.
    pub fn standby(&self) -> Self {
        let standby = Self::without_data(self.bindir.clone());
        let options = ["--no-sync", "-R", "-c", "fast", "-d", &self.connection_string("postgres")];
        output(standby.as_owner("pg_basebackup").args(options).arg("-D").arg(standby.data()));
        standby.start();
        standby
    }

    fn without_data(bindir: PathBuf) -> Self {
        let home = TempDir::with_prefix_in("hyperbit.", "/tmp").expect("a temporary folder");
        if is_root() {
            chown(&home, Some(NOBODY), Some(NOBODY)).expect("root can give a folder away");
        }
        Self { bindir, home }
    }

    pub fn bindir(&self) -> &Path {
        &self.bindir
    }

    /// The folder that holds the socket.
    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn data(&self) -> PathBuf {
        self.home().join("data")
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.home().join("log")).unwrap_or_default()).into_owned()
    }

    fn configure(&self, settings: &[&str]) {
        let file = self.data().join("postgresql.conf");
        let old = fs::read_to_string(&file).expect("the cluster has a configuration");
        fs::write(file, format!("{old}{}\n", settings.join("\n"))).expect("it can be written");
    }

    pub fn start(&self) {
        let options = format!("-c listen_addresses= -k {}", self.home().display());
        let result =
            self.as_owner("pg_ctl").args(["start", "-w", "-l", "log", "-o", &options]).output();
        assert!(result.is_ok_and(|result| result.status.success()), "{}", self.log());
    }

    /// `mode` is `fast` or, for a crash, `immediate`.
    pub fn stop(&self, mode: &str) {
        output(self.as_owner("pg_ctl").args(["stop", "-w", "-m", mode]));
    }

    pub fn connection_string(&self, database: &str) -> String {
        format!("host={} user=postgres dbname={database}", self.home().display())
    }

    pub fn client(&self) -> Client {
        self.connect("postgres")
    }

    pub fn connect(&self, database: &str) -> Client {
        Client::connect(&self.connection_string(database), NoTls).expect("the server is up")
    }

    /// One of PostgreSQL's programs, aimed at this server.
    pub fn program(&self, name: &str) -> Command {
        let mut command = Command::new(self.bindir.join(name));
        command.env("PGHOST", self.home()).env("PGUSER", "postgres").env("PGDATA", self.data());
        command
    }

    /// A program that runs as the owner of the cluster's files.
    pub fn as_owner(&self, name: &str) -> Command {
        let mut command = self.program(name);
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.home());
        command
    }

    /// psql in the repository's root, stopping at the first error.
    pub fn psql(&self, database: &str) -> Command {
        let mut command = self.program("psql");
        command.args(["-Xq", "-v", "ON_ERROR_STOP=1", "-d", database]).current_dir(repository());
        command
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // It fails if the server is already down, which is as good.
        let _ = self.as_owner("pg_ctl").args(["stop", "-w", "-m", "immediate"]).output();
    }
}

fn is_root() -> bool {
    fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

fn bindir(variable: &str) -> PathBuf {
    std::env::var_os(variable).expect("run this through make, which sets BINDIR").into()
}

pub fn has_library(name: &str) -> bool {
    let folder = output(Command::new(bindir("BINDIR").join("pg_config")).arg("--pkglibdir"));
    Path::new(folder.trim_end()).join(name).with_extension("so").exists()
}

/// Whether the server lacks a library, such as `postgres_fdw`. If so, it says what is left out.
pub fn lacks(library: &str, left_out: &str) -> bool {
    let is_missing = !has_library(library);
    if is_missing {
        leave_out(left_out, &format!("this server has no {library}"));
    }
    is_missing
}

/// Says that something is not tested, past the test harness, which would hide it.
pub fn leave_out(what: &str, reason: &str) {
    let notice = format!("Not running {what}: {reason}.\n");
    std::io::stderr().write_all(notice.as_bytes()).expect("there is somewhere to report to");
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// What a command prints. It must succeed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let result = command.output().expect("the program exists");
    let [stdout, stderr] =
        [&result.stdout, &result.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(result.status.success(), "{command:?} failed:\n{stdout}{stderr}");
    stdout.into_owned()
}

#[track_caller]
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_done() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Shorthands for SQL that must succeed.
pub trait Sql {
    fn run(&mut self, sql: &str);

    /// The one value that a query gives.
    fn value<T: FromSqlOwned>(&mut self, query: &str) -> T;

    /// A query's one column of text, a row to a line.
    fn lines(&mut self, query: &str) -> String;

    /// The rows that the planner expects of a query.
    fn estimated_rows(&mut self, query: &str) -> f64 {
        number_after(&self.lines(&format!("EXPLAIN {query}")), " rows=").expect("a plan has rows")
    }
}

impl Sql for Client {
    #[track_caller]
    fn run(&mut self, sql: &str) {
        self.batch_execute(sql).unwrap_or_else(|error| panic!("{error:?}"));
    }

    #[track_caller]
    fn value<T: FromSqlOwned>(&mut self, query: &str) -> T {
        self.query_one(query, &[]).unwrap_or_else(|error| panic!("{query}: {error:?}")).get(0)
    }

    #[track_caller]
    fn lines(&mut self, query: &str) -> String {
        let rows = self.query(query, &[]).unwrap_or_else(|error| panic!("{query}: {error:?}"));
        rows.iter().map(|row| row.get::<_, &str>(0)).collect::<Vec<_>>().join("\n")
    }
}

/// The number that follows the first `label` in `text`.
pub fn number_after(text: &str, label: &str) -> Option<f64> {
    let rest = text.split_once(label)?.1.trim_start();
    rest.split(|c: char| !c.is_ascii_digit() && c != '.').next()?.parse().ok()
}

/// The memory that a backend shares with no other, in kB.
pub fn private_memory(pid: i32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).expect("the backend is running");
    number_after(&status, "RssAnon:").expect("Linux reports anonymous memory")
}
