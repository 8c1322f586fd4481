//! Sharing the planner's hook with another library.

use std::process::Command;

use hyperbit_tests::{Server, Sql, output, repository};

use crate::{FIXTURE, knows_the_overlap};

#[test]
fn a_hook_installed_earlier_still_runs() {
    let server = Server::new(&[]);
    server.client().run(FIXTURE);
    let pg_config = std::env::var_os("PG_CONFIG").expect("make sets PG_CONFIG");
    let headers = output(Command::new(pg_config).arg("--includedir-server"));
    let (source, library) =
        (repository().join("tests/servers/other_hook.c"), server.home().join("other_hook.so"));
    let options = ["-shared", "-fPIC", "-I", headers.trim_end(), "-o"];
    output(Command::new("cc").args(options).arg(&library).arg(source));

    let client = &mut server.client();
    client.run(&format!("LOAD '{}'; LOAD 'hyperbit'", library.display()));
    assert!(knows_the_overlap(client));
    assert!(server.log().contains("the other hook joins 2 relations"), "{}", server.log());
}
