//! PostgreSQL's errors pass through the extension unchanged.

use hyperbit_tests::{Server, Sql};
use postgres::Client;

/// A type whose hash function is written in PL/pgSQL, and fails with every field set.
const TOUCHY: &str = "
    CREATE TYPE touchy;
    CREATE FUNCTION touchy_in(cstring) RETURNS touchy AS 'int4in' LANGUAGE internal STRICT IMMUTABLE;
    CREATE FUNCTION touchy_out(touchy) RETURNS cstring AS 'int4out' LANGUAGE internal STRICT IMMUTABLE;
    CREATE TYPE touchy (INPUT = touchy_in, OUTPUT = touchy_out, LIKE = integer);
    CREATE FUNCTION touchy_hash(touchy) RETURNS integer LANGUAGE plpgsql AS $$
    BEGIN
        RAISE NOTICE 'this is no error';
        RAISE '失敗しました' USING ERRCODE = 'HB042', DETAIL = '詳細', HINT = 'ヒント', TABLE = '表', CONSTRAINT = 'c';
    END
    $$;
    CREATE FUNCTION touchy_eq(touchy, touchy) RETURNS boolean AS 'int4eq' LANGUAGE internal;
    CREATE OPERATOR = (LEFTARG = touchy, RIGHTARG = touchy, FUNCTION = touchy_eq);
    CREATE OPERATOR CLASS touchy_ops DEFAULT FOR TYPE touchy USING hash AS OPERATOR 1 =, FUNCTION 1 touchy_hash(touchy)";

fn fields(client: &mut Client, expression: &str) -> String {
    let error = client.batch_execute(&format!("DO $$BEGIN PERFORM {expression}; END$$"));
    let error = error.unwrap_err();
    let it = error.as_db_error().unwrap();
    let fields = (it.code(), it.message(), it.detail(), it.hint(), it.table(), it.constraint());
    format!("{fields:?} {}", it.where_().unwrap().replace(expression, "…"))
}

#[test]
fn every_field_survives_in_any_encoding() {
    let server = Server::new(&[]);
    for encoding in ["UTF8", "EUC_JP"] {
        let create =
            format!("CREATE DATABASE \"{encoding}\" ENCODING {encoding} TEMPLATE template0");
        server.client().run(&create);
        let client = &mut server.connect(encoding);
        client.run(&format!("CREATE EXTENSION hyperbit; CREATE VIEW 眺め AS SELECT 1; {TOUCHY}"));

        let direct = fields(client, "touchy_hash('1')");
        assert!(direct.contains("HB042") && direct.contains("line 4 at RAISE"), "{direct}");
        assert_eq!(fields(client, "sketch_add(NULL, '1'::touchy)"), direct);
        assert_eq!(fields(client, "approx_count_distinct(ROW('1'::touchy))"), direct);

        let own = fields(client, "hyperbit_analyze('眺め')");
        assert!(own.contains("眺め"), "{own}");
    }
}
