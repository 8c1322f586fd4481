//! Upgrades: of the extension, and of PostgreSQL.

use std::fs;
use std::path::Path;
use std::sync::Mutex;

use hyperbit_tests::{Server, Sql, output, repository};
use postgres::Client;

use crate::{FIXTURE, assert_same, knows_the_overlap, rollups};

const SURFACE: &str = include_str!("../../../surface.sql");

/// A new database with the objects of a release, as its script in `tests/released` made them.
pub fn install_release(server: &Server, database: &str, version: &str) -> Client {
    // Under another name, since the latest release has the version of today's script.
    static COPYING: Mutex<()> = Mutex::new(());
    let _turn = COPYING.lock();
    let shared = output(server.program("pg_config").arg("--sharedir"));
    let file =
        |name: &str| Path::new(shared.trim()).join(format!("extension/hyperbit--{name}.sql"));
    let script = repository().join(format!("tests/released/{version}.sql"));
    fs::copy(script, file(&format!("{version}.released"))).unwrap();
    fs::write(file(&format!("{version}.released--{version}")), "").unwrap();

    server.client().run(&format!("CREATE DATABASE {database}"));
    let mut client = server.connect(database);
    client.run(&format!("CREATE EXTENSION hyperbit VERSION '{version}.released'"));
    client
}

/// Today's library must serve each release. Updated, that must equal a new install, and keep its data.
#[test]
fn an_updated_install_equals_a_new_one() {
    let server = Server::new(&["shared_preload_libraries = hyperbit"]);
    let new_surface = server.client().lines(SURFACE);
    let releases: Vec<_> = fs::read_dir(repository().join("tests/released")).unwrap().collect();
    assert!(!releases.is_empty());
    for (i, script) in releases.into_iter().enumerate() {
        let script = script.unwrap().path();
        let version = script.file_stem().unwrap().to_str().unwrap();
        let old = &mut install_release(&server, &format!("old{i}"), version);
        old.run(FIXTURE);
        old.run(
            "CREATE INDEX ON b ((-key)); SELECT hyperbit_forget('b'); SELECT hyperbit_analyze('b')",
        );
        assert!(knows_the_overlap(old));
        let before = (crate::stored_sketches(old), crate::statistics(old));
        old.run("ALTER EXTENSION hyperbit UPDATE");
        assert_eq!(old.lines(SURFACE), new_surface, "updated from {version}");
        assert_eq!((crate::stored_sketches(old), crate::statistics(old)), before);
        assert!(knows_the_overlap(old));

        old.run("ALTER FUNCTION sketch_info STABLE");
        assert_ne!(old.lines(SURFACE), new_surface, "the comparison must see a difference");
    }
}

/// Operators in the extension's schema that fail if they are called. Each is a better
/// match than PostgreSQL's own for arguments whose types are not exactly those that it declares.
const DECOYS: &str = "
    DO $$
    DECLARE
        types text[] := '{oid,int4,int8,text,name,regclass,regnamespace,regrole,bytea}';
        a text; b text; operator text;
    BEGIN
        FOR a, b IN SELECT * FROM unnest(types) AS x, unnest(types) AS y LOOP
            EXECUTE format('CREATE FUNCTION decoy(%s, %s) RETURNS boolean LANGUAGE sql
                            RETURN 1 / 0 = 0', a, b);
            FOREACH operator IN ARRAY '{=,<>,>=,||,+,-,*,/}'::text[] LOOP
                EXECUTE format('CREATE OPERATOR %s (LEFTARG = %s, RIGHTARG = %s, FUNCTION = decoy)',
                               operator, a, b);
            END LOOP;
        END LOOP;
    END
    $$;
    ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO pg_monitor";

/// The scripts run as a superuser, with the extension's schema in the search path.
#[test]
fn no_script_calls_an_operator_from_the_extensions_schema() {
    let server = Server::new(&[]);
    let client = &mut install_release(&server, "decoyed", "0.1.0");
    client.run(DECOYS);
    client.run("ALTER EXTENSION hyperbit UPDATE");
    client.run("DROP EXTENSION hyperbit; CREATE EXTENSION hyperbit");
}

#[test]
#[ignore = "needs two releases of PostgreSQL; `make test-pg18` runs it"]
fn major_upgrade_keeps_everything() {
    let old = Server::of_install("OLD_BINDIR", &[]);
    old.client().run(&[FIXTURE, rollups::TABLES, rollups::CREATE].join(";"));
    // PostgreSQL 15.20 marks every column with an option that 18.6, which is older, refuses. No
    // table at all can be upgraded between those two, so take the marks off.
    old.client().run(
        "UPDATE pg_attribute
         SET attoptions = (SELECT array_agg(o) FROM unnest(attoptions) AS o WHERE o !~ '^pg_attver=')
         WHERE attoptions IS NOT NULL",
    );
    old.stop("fast");
    // Both clusters must agree on checksums, which PostgreSQL 18 turns on by default.
    let initdb = std::path::Path::new(&std::env::var("BINDIR").unwrap()).join("initdb");
    let help = output(std::process::Command::new(initdb).arg("--help"));
    let options = Vec::from_iter(Some("--no-data-checksums").filter(|it| help.contains(it)));
    let new = Server::initialized("BINDIR", &options);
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
    rollups::assert_working(upgraded);

    // The new release builds the same bytes from the same values.
    upgraded.run("CREATE DATABASE rebuilt");
    let rebuilt = &mut new.connect("rebuilt");
    rebuilt.run(&format!("CREATE EXTENSION hyperbit; {FIXTURE}"));
    assert_eq!(crate::stored_sketches(rebuilt), crate::stored_sketches(upgraded));
}
