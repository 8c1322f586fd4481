//! A Citus cluster of a coordinator and two workers, which reach each other on Unix sockets.

use crate::{Server, Sql, has_library};

pub struct Citus {
    pub coordinator: Server,
    pub workers: [Server; 2],
}

impl Citus {
    /// A running cluster with hyperbit in its database `postgres`. Only the coordinator preloads
    /// hyperbit, which is the least that must work.
    pub fn new(settings: &[&str]) -> Self {
        let cluster = Self::without_extensions(settings);
        cluster.coordinator.client().run("CREATE EXTENSION citus");
        cluster.add_workers();
        cluster.coordinator.client().run("CREATE EXTENSION hyperbit");
        cluster
    }

    /// Running servers, of which only the workers have created the extension `citus`.
    pub fn without_extensions(settings: &[&str]) -> Self {
        assert!(
            has_library("citus"),
            "Citus is not installed for this server. Give make the PG_CONFIG of one that has it."
        );
        let start = |libraries: &str| {
            let server = Server::initialized("BINDIR", &[]);
            server.configure(&[
                &format!("shared_preload_libraries = '{libraries}'"),
                // A node would otherwise look for itself on TCP, where another server may listen.
                &format!("citus.local_hostname = '{}'", server.home().display()),
                "citus.node_conninfo = 'sslmode=disable'",
                "citus.enable_statistics_collection = off",
            ]);
            server.configure(settings);
            server.start();
            server
        };
        let workers = ["citus"; 2].map(start);
        for worker in &workers {
            worker.client().run("CREATE EXTENSION citus");
        }
        Self { coordinator: start("citus, hyperbit"), workers }
    }

    pub fn add_workers(&self) {
        let client = &mut self.coordinator.client();
        let mut add = |function: &str, node: &Server| {
            client.run(&format!("SELECT {function}('{}', 5432)", node.home().display()));
        };
        add("citus_set_coordinator_host", &self.coordinator);
        for worker in &self.workers {
            add("citus_add_node", worker);
        }
    }
}
