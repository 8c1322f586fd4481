//! The node beside other extensions' hooks and tables.

use std::process::Command;

use hyperbit_tests::{Server, Sql, lacks, output, repository};

use super::{DAILY, HITS, assert_same, server};

/// Compiles `other_scan.c`, and returns the library's path.
fn other_library(server: &Server) -> String {
    let pg_config = std::env::var_os("PG_CONFIG").expect("make sets PG_CONFIG");
    let include =
        format!("-I{}", output(Command::new(pg_config).arg("--includedir-server")).trim_end());
    let library = server.home().join("other_scan.so");
    let mut compiler = Command::new("cc");
    compiler
        .arg(repository().join("tests/servers/other_scan.c"))
        .args(["-shared", "-fPIC", &include]);
    output(compiler.arg("-o").arg(&library));
    library.display().to_string()
}

#[test]
fn an_earlier_hook_runs_and_other_kinds_of_table_are_left_alone() {
    let server = server();
    let (client, library) = (&mut server.client(), other_library(&server));
    client.run(&format!("LOAD '{library}'; {HITS}"));
    assert_same(client, DAILY);
    assert!(server.log().contains("the other hook sees a grouping"));

    client.run(&format!(
        "CREATE FUNCTION other_handler(internal) RETURNS table_am_handler AS '{library}' LANGUAGE C;
         CREATE ACCESS METHOD other TYPE TABLE HANDLER other_handler"
    ));
    let mut children = vec!["TABLE child () INHERITS (hits) USING other"];
    if !lacks("postgres_fdw", "the fused scan beside a foreign table") {
        client.run("CREATE EXTENSION postgres_fdw; CREATE SERVER nowhere FOREIGN DATA WRAPPER postgres_fdw");
        children.push("FOREIGN TABLE child () INHERITS (hits) SERVER nowhere");
    }
    for child in children {
        client.run(&format!("BEGIN; CREATE {child}"));
        assert!(!client.lines(&format!("EXPLAIN {DAILY}")).contains("HyperbitScan"), "{child}");
        assert_same(client, &DAILY.replace("FROM", "FROM ONLY"));
        client.run("ROLLBACK");
    }
}
