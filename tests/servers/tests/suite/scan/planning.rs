//! The node is planned as a sequential scan and an aggregate would be, or not at all.

use hyperbit_tests::Sql;

use super::{HITS, assert_same, server};

#[test]
fn an_operator_in_a_built_in_family_is_called() {
    let server = server();
    let client = &mut server.client();
    client.run(HITS);
    client.run(
        "CREATE FUNCTION same(numeric, integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE STRICT AS 'BEGIN RETURN $1 = $2; END';
         CREATE OPERATOR === (LEFTARG = numeric, RIGHTARG = integer, FUNCTION = same);
         CREATE OPERATOR === (LEFTARG = float8, RIGHTARG = float8, FUNCTION = float8eq);
         CREATE OPERATOR public.< (LEFTARG = integer, RIGHTARG = integer, FUNCTION = int4gt);
         ALTER OPERATOR FAMILY integer_ops USING btree
         ADD OPERATOR 3 === (numeric, integer), OPERATOR 3 === (float8, float8), OPERATOR 1 < (float8, float8);
         ALTER TABLE hits ADD price numeric, ADD real float8;
         UPDATE hits SET price = id % 4, real = -(id % 4)::float8",
    );
    for (condition, rows) in [
        ("price === 1", 5000),
        ("price === ANY ('{1,2}'::integer[])", 10000),
        ("real === 0", 5000),
        ("real < -1.5", 10000),
        ("id OPERATOR(public.<) 19000", 1000),
    ] {
        let query = format!("SELECT count(*), hll_agg(id) IS NULL FROM hits WHERE {condition}");
        assert!(assert_same(client, &query)[0].contains(&format!("\"{rows}\"")), "{condition}");
    }
}
