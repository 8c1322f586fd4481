//! Statistics never miss the rows of compressed chunks in silence.

use hyperbit_tests::Sql;
use postgres::Client;
use postgres::error::SqlState;

use super::{ORDERS, server};

const JOIN: &str = "SELECT FROM hits JOIN sites USING (site)";

/// Only one site has hits, and it has a fifth of them.
const SITES: &str = "CREATE TABLE sites AS SELECT 4 + i AS site, i AS rank FROM generate_series(0, 999) AS i; ANALYZE sites";

const STALE: &str = "
    SELECT concat(tablename, ' ', stale) FROM hyperbit_join_keys
    UNION SELECT concat(tablename, ' ', stale) FROM hyperbit_stats WHERE inherited ORDER BY 1";

#[track_caller]
fn assert_refused(client: &mut Client, call: &str) {
    let error = client.batch_execute(call).unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(error.code(), &SqlState::FEATURE_NOT_SUPPORTED, "{error}");
    assert!(error.message().contains("compressed chunks") && error.hint().is_some(), "{error}");
}

fn uses_samples(client: &mut Client) -> bool {
    client.lines(&format!("EXPLAIN {JOIN} WHERE rank = 0")).contains("from samples")
}

#[test]
#[ignore = "needs TimescaleDB"]
fn a_hypertable_is_measured_only_while_no_chunk_is_compressed() {
    for libraries in ORDERS {
        let server = server(libraries);
        let client = &mut server.client();
        client.run(SITES);
        let sample = format!("SELECT hyperbit_analyze_joins('{JOIN}')");
        assert_refused(client, "SELECT hyperbit_analyze('hits')");
        assert_refused(client, "SELECT hyperbit_analyze(chunk) FROM show_chunks('hits') AS chunk");
        assert_refused(client, &sample);

        client.run("SELECT decompress_chunk(chunk, true) FROM show_chunks('hits') AS chunk");
        client.run(&format!("SELECT hyperbit_analyze('hits'); {sample}"));
        let counted = "SELECT row_count FROM hyperbit_join_keys WHERE tablename = 'hits'
                       UNION SELECT row_count FROM hyperbit_stats WHERE tablename = 'hits' AND inherited";
        assert_eq!(client.value::<i64>(counted), client.value::<i64>("SELECT count(*) FROM plain"));
        assert_eq!(client.lines(STALE), "hits f\nsites f");
        assert!(uses_samples(client));

        // A refresh leaves the hypertable stale, and goes on with the rest of its group.
        client.run("SELECT compress_chunk(chunk) FROM show_chunks('hits') AS chunk ORDER BY chunk::text DESC LIMIT 1");
        client.run("INSERT INTO sites TABLE sites");
        client.run("CALL hyperbit_refresh()");
        assert_eq!(client.lines(STALE), "hits t\nsites f");
        assert_eq!(client.value::<i64>(counted), client.value::<i64>("SELECT count(*) FROM plain"));
        assert!(!uses_samples(client));
        assert!(server.log().contains("skipping \"hits\": cannot measure"), "{}", server.log());
        client.run("SELECT hyperbit_forget('hits')");
    }
}
