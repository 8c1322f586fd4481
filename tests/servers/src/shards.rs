//! The three servers of `examples/shards`.

use std::path::Path;

use crate::{Server, output};

pub struct Shards {
    pub coordinator: Server,
    pub servers: [Server; 2],
}

impl Shards {
    /// Two shards that hold so many hits between them, and a coordinator that isn't set up yet.
    pub fn new(hits: usize) -> Self {
        let start = || {
            let server = Server::initialized("BINDIR", &[]);
            server.start();
            server
        };
        let servers = [1, 2].map(|shard| {
            let server = start();
            let variables = [format!("-vshard={shard}"), format!("-vhits={hits}")];
            output(
                server.psql("postgres").args(variables).args(["-f", "examples/shards/shard.sql"]),
            );
            server
        });
        Self { coordinator: start(), servers }
    }

    /// Sets the coordinator up to reach the shards through the sockets in these folders.
    pub fn connect(&self, hosts: [&Path; 2]) {
        let variables =
            [1, 2].map(|shard| format!("-vhost_{shard}={}", hosts[shard - 1].display()));
        output(
            self.coordinator
                .psql("postgres")
                .args(variables)
                .args(["-f", "examples/shards/coordinator.sql"]),
        );
    }
}
