\i tests/regress/helpers.sql
LOAD 'hyperbit';
CREATE TYPE mood AS ENUM ('sad', 'happy');
CREATE TABLE a (x integer, y text, m mood, d date, j json);
CREATE TABLE b (y varchar, x bigint, m mood, t timestamp);
CREATE TABLE c (x smallint, z integer);
CREATE VIEW hidden WITH (security_barrier) AS SELECT z AS renamed, count(*) FROM c GROUP BY z;
CREATE FUNCTION never() RETURNS integer LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RAISE 'it was run'; END$$;
CREATE VIEW groups AS
SELECT string_agg(keys, '; ' ORDER BY keys) FROM (
    SELECT string_agg(concat(tablename, columns), ' ' ORDER BY tablename, columns) AS keys FROM hyperbit_join_keys GROUP BY key_group
) AS g;
CREATE FUNCTION keys_of(query text, OUT keys text) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM hyperbit_analyze_joins(query);
    keys := (TABLE groups);
    PERFORM hyperbit_forget(t) FROM unnest('{a,b,c}'::regclass[]) AS t;
END
$$;

-- The joins of a query are found wherever they are, and it is never run.
SELECT query, keys_of(query) FROM unnest(ARRAY[
    'SELECT never() FROM a, b WHERE a.x = b.x AND a.y = b.y AND a.d > $1;',
    'SELECT FROM a JOIN b USING (m) LEFT JOIN c ON c.z = a.x',
    'SELECT FROM a JOIN b USING (x) JOIN c USING (x) WHERE a.y = b.y',
    'SELECT FROM a JOIN hidden ON renamed = x',
    'WITH w AS MATERIALIZED (SELECT x FROM b UNION ALL SELECT z FROM c) SELECT FROM a JOIN w USING (x)',
    'SELECT (SELECT max(z) FROM c WHERE c.x = a.x) FROM a WHERE y NOT IN (SELECT y FROM b)',
    'DELETE FROM a USING a AS other WHERE a.x = other.x',
    'SELECT FROM c JOIN c AS other ON (c.x, c.z) = (other.z, other.x)'
]) AS query;

-- Groups merge, with their columns lined up.
SELECT count(*) FROM hyperbit_analyze_joins('SELECT FROM a JOIN b USING (y, x)');
CREATE TABLE d (p text, q integer) PARTITION BY LIST (q);
CREATE TABLE d1 (q integer, p text);
ALTER TABLE d ATTACH PARTITION d1 DEFAULT;
CREATE TABLE e (q integer, p text, PRIMARY KEY (q, p));
ALTER TABLE d ADD FOREIGN KEY (q, p) REFERENCES e;
INSERT INTO e SELECT i, i FROM generate_series(1, 100) AS i;
INSERT INTO d SELECT p, q FROM e, generate_series(1, 3);
SELECT tablename, row_count, sampled_rows FROM hyperbit_analyze_joins() ORDER BY 1;
SELECT count(DISTINCT key_group) FROM hyperbit_join_keys;
BEGIN;
SELECT seq_tup_read AS read_before FROM pg_stat_xact_user_tables WHERE relname = 'd1' \gset
SELECT count(*) FROM hyperbit_analyze_joins('SELECT FROM b JOIN d ON p = y AND q = x JOIN c ON z = q');
SELECT seq_tup_read - :read_before AS rows_read FROM pg_stat_xact_user_tables WHERE relname = 'd1';
COMMIT;
SELECT count(DISTINCT key_group), count(DISTINCT columns[1] IN ('y', 'p')) AS orders FROM hyperbit_join_keys WHERE cardinality(columns) = 2;

-- Bad input.
SELECT query, error_of(format('SELECT hyperbit_analyze_joins(%L)', query)) FROM unnest(ARRAY[
    '', 'SELECT 1; SELECT 2', 'SELEC', 'DROP TABLE a', 'SELECT FROM missing', 'SELECT FROM a, b WHERE a.x < b.x OR a.y = b.y',
    'SELECT FROM a JOIN b ON d = t', 'SELECT FROM a JOIN b ON a.x + b.x = b.x', 'SELECT FROM a JOIN b ON a.y::bpchar = b.y::bpchar'
]) AS query;

-- A sample stays small however wide and long its table is.
CREATE TABLE large AS
SELECT i % 9000 AS key, md5(i::text) AS a, md5(i || 'b') AS b, md5(i || 'c') AS c, repeat(md5(i::text), 20) AS wide,
       CASE WHEN i % 100 = 0 THEN repeat('x', 500) ELSE (i % 2)::text END AS mostly_narrow
FROM generate_series(1, 60000) AS i;
ANALYZE large;
SELECT bytes < 1000000 AS is_small, sampled_rows >= 9000 AS has_rows FROM hyperbit_analyze_joins('SELECT FROM large JOIN large AS l USING (key)');
SELECT (SELECT sum(length(p.bytes)) FROM hyperbit_internal.sample_pieces AS p WHERE p.relid = s.relid) = bytes AS as_stored,
       sampled_columns && '{5}' AS has_wide, sampled_columns @> '{1,6}' AS has_narrow
FROM hyperbit_internal.samples AS s WHERE relid = 'large'::regclass;
SELECT near(estimate_of($$SELECT FROM large JOIN large AS l USING (key) WHERE l.mostly_narrow = '1' AND large.mostly_narrow = '1'$$), 202000, 0.1);

-- A sample is users' data.
CREATE ROLE regress_sampler;
CREATE TABLE people AS SELECT i AS id, i::text AS code, i AS divisor, i AS secret FROM generate_series(1, 1000) AS i;
CREATE TABLE visits AS SELECT greatest(i - 9000, 1) AS id FROM generate_series(1, 10000) AS i;
UPDATE people SET code = 'bad', divisor = 0 WHERE id = 1000;
ANALYZE people, visits;
SELECT count(*) FROM hyperbit_analyze_joins('SELECT FROM people JOIN visits USING (id)');
CREATE VIEW through AS SELECT id, code FROM people;
GRANT SELECT ON visits, through TO regress_sampler;
GRANT SELECT (id, code, divisor) ON people TO regress_sampler;
CREATE FUNCTION seen(OUT is_used boolean, OUT in_a_view boolean, OUT listed bigint) LANGUAGE sql RETURN ROW(
    estimate_of($$SELECT FROM people JOIN visits USING (id) WHERE code = '1'$$) > 8000,
    estimate_of($$SELECT FROM through JOIN visits USING (id) WHERE code = '1'$$) > 8000,
    (SELECT count(*) FROM hyperbit_join_keys WHERE tablename = 'people'));
PREPARE cached AS SELECT FROM people JOIN visits USING (id) WHERE code = '1';
SELECT *, estimate_of('EXECUTE cached') AS cached FROM seen();
SET ROLE regress_sampler;
SELECT *, estimate_of('EXECUTE cached') AS cached FROM seen();
SELECT error_of(statement) FROM unnest(ARRAY[
    $$SELECT hyperbit_analyze_joins('SELECT FROM people JOIN visits USING (id)')$$, 'TABLE hyperbit_internal.samples',
    $$SELECT hyperbit_join_rows('people', 'id', 'visits', 'id')$$
]) AS statement;
SELECT count(*) FROM hyperbit_analyze_joins();
RESET ROLE;
GRANT SELECT (secret) ON people TO regress_sampler;
GRANT pg_read_all_data TO regress_sampler;
SET ROLE regress_sampler;
SELECT *, (SELECT count(*) FROM hyperbit_internal.samples) AS read_directly FROM seen();
RESET ROLE;
ALTER TABLE people ENABLE ROW LEVEL SECURITY;
CREATE POLICY open ON people USING (true);
SET ROLE regress_sampler;
SELECT * FROM seen();
RESET ROLE;

-- No condition that could fail or tell is tried on a sampled row, which may have been deleted.
DELETE FROM people WHERE divisor = 0;
CREATE FUNCTION tells(integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RAISE 'saw %', $1; END$$;
SELECT condition, error_of('EXPLAIN SELECT FROM people JOIN visits USING (id) WHERE ' || condition)
FROM unnest(ARRAY['100 / divisor > 1', 'code::integer = 5', 'tells(secret)', 'secret = 1 OR tells(secret)',
    $$coalesce(secret > 0, secret > current_setting('no.such')::integer)$$]) AS condition;

-- Nor does a sample keep what has been dropped, or a partition that has been forgotten.
ALTER TABLE people DROP secret;
SELECT hyperbit_forget('d1');
SELECT DISTINCT tablename, sampled_rows FROM hyperbit_join_keys WHERE tablename IN ('people', 'd', 'visits') ORDER BY 1;
DROP OWNED BY regress_sampler;
DROP ROLE regress_sampler;
