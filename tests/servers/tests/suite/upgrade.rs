//! Upgrades: of the extension, and of PostgreSQL.

use std::fs;

use hyperbit_tests::{Server, Sql, output, repository};

use crate::{FIXTURE, assert_same};

const SURFACE: &str = include_str!("../../../surface.sql");

/// Each script in `tests/released` is what a release installed. Updated, it must give what a new
/// install does, and keep its data.
#[test]
fn an_updated_install_equals_a_new_one() {
    let server = Server::new(&[]);
    let new_surface = server.client().lines(SURFACE);
    let shared = output(server.program("pg_config").arg("--sharedir"));
    let extensions = std::path::Path::new(shared.trim()).join("extension");

    let releases: Vec<_> = fs::read_dir(repository().join("tests/released"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    assert!(!releases.is_empty());
    for (i, script) in releases.iter().enumerate() {
        // Under another name, since the latest release has the version of today's script.
        let version = script.file_stem().unwrap().to_str().unwrap();
        fs::copy(script, extensions.join(format!("hyperbit--{version}.released.sql"))).unwrap();
        fs::write(extensions.join(format!("hyperbit--{version}.released--{version}.sql")), "")
            .unwrap();

        server.client().run(&format!("CREATE DATABASE old{i}"));
        let old = &mut server.connect(&format!("old{i}"));
        old.run(&format!("CREATE EXTENSION hyperbit VERSION '{version}.released'; {FIXTURE}"));
        let before = (crate::stored_sketches(old), crate::statistics(old));
        old.run("ALTER EXTENSION hyperbit UPDATE");
        assert_eq!(old.lines(SURFACE), new_surface, "updated from {version}");
        assert_eq!((crate::stored_sketches(old), crate::statistics(old)), before);

        old.run("ALTER FUNCTION sketch_info STABLE");
        assert_ne!(old.lines(SURFACE), new_surface, "the comparison must see a difference");
    }
}

#[test]
#[ignore = "needs two releases of PostgreSQL; `make test-pg18` runs it"]
fn major_upgrade_keeps_everything() {
    let old = Server::of_install("OLD_BINDIR", &[]);
    old.client().run(FIXTURE);
    // PostgreSQL 15.20 marks every column with an option that 18.6, which is older, refuses. No
    // table at all can be upgraded between those two, so take the marks off.
    old.client().run(
        "UPDATE pg_attribute
         SET attoptions = (SELECT array_agg(o) FROM unnest(attoptions) AS o WHERE o !~ '^pg_attver=')
         WHERE attoptions IS NOT NULL",
    );
    old.stop("fast");
    let new = Server::initialized("BINDIR", &["--no-data-checksums"]);
    let mut upgrade = new.as_owner("pg_upgrade");
    upgrade
        .env_remove("PGHOST")
        .arg("-b")
        .arg(old.bindir())
        .arg("-d")
        .arg(old.data())
        .arg("-D")
        .arg(new.data());
    output(upgrade.args(["--no-sync", "-U", "postgres"]));
    old.start();
    new.start();
    let major = |server: &Server| {
        server
            .client()
            .value::<i32>("SELECT current_setting('server_version_num')::integer / 10000")
    };
    assert!(major(&old) < major(&new));

    let upgraded = &mut new.client();
    upgraded.run("ANALYZE");
    assert_same(&mut old.client(), upgraded);

    // The new release builds the same bytes from the same values.
    upgraded.run("CREATE DATABASE rebuilt");
    let rebuilt = &mut new.connect("rebuilt");
    rebuilt.run(&format!("CREATE EXTENSION hyperbit; {FIXTURE}"));
    assert_eq!(crate::stored_sketches(rebuilt), crate::stored_sketches(upgraded));
}
