//! The private server, and the one session that lives through the whole soak.

use hyperbit_tests::compare::Session;
use hyperbit_tests::{Server, Sql, generate, wait_until};
use postgres::{Client, NoTls};

use crate::{server_log, sqlsmith};

const SETTINGS: &[&str] = &[
    "shared_preload_libraries = hyperbit",
    "hyperbit.refresh_interval = 1s",
    // The rest make a statement do the same each time that it is run, and keep it off the disk.
    "autovacuum = off",
    "synchronize_seqscans = off",
    "max_parallel_workers_per_gather = 0",
    "temp_file_limit = 1GB",
];

pub struct Stage {
    pub server: Server,
    pub session: Session,
}

/// What is run once, in a database that has the extension.
pub fn schema() -> String {
    [generate::OBJECTS, sqlsmith::ROLE].concat()
}

impl Stage {
    pub fn new() -> Self {
        let server = Server::new(&[SETTINGS, server_log::SETTINGS].concat());
        server.client().run(&schema());
        Self { session: Session::new(server.client()), server }
    }

    /// Waits for the server to come back from a crash, and starts a new session.
    pub fn reconnect(&mut self) {
        // The server may not have noticed the crash yet, and would then end the new session too.
        std::thread::sleep(std::time::Duration::from_secs(1));
        let address = self.server.connection_string("postgres");
        wait_until("the server has recovered", || Client::connect(&address, NoTls).is_ok());
        self.session = Session::new(self.server.client());
    }
}
