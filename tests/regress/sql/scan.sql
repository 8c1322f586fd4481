\i tests/regress/helpers.sql
SET max_parallel_workers_per_gather = 0;
SET timezone = 'UTC';
CREATE TABLE t (id integer PRIMARY KEY, g integer, x text, at timestamptz, n numeric, f float8);
INSERT INTO t
SELECT i, i % 5, md5((i % 3000)::text), timestamptz '2026-01-01' + i * interval '1 minute', round(i % 2, 2 - i % 3), sqrt(i)
FROM generate_series(1, 20000) AS i;
CREATE TABLE parts (LIKE t) PARTITION BY LIST (g);
CREATE TABLE parts_a PARTITION OF parts FOR VALUES IN (0, 1);
CREATE TABLE parts_b PARTITION OF parts FOR VALUES IN (2, 3, 4);
INSERT INTO parts SELECT * FROM t;
CREATE MATERIALIZED VIEW frozen AS TABLE t;
CREATE TEMPORARY TABLE scratch AS TABLE t;
CREATE TABLE tiny AS TABLE t LIMIT 100;
ANALYZE;

-- Whether a query's plan has the node, and whether its rows or its error are the same without.
CREATE FUNCTION compare(query text, OUT fused boolean, OUT same boolean) LANGUAGE plpgsql AS $$
DECLARE
    answers text[] := '{}';
    answer text;
BEGIN
    FOR turn IN 0..1 LOOP
        PERFORM set_config('hyperbit.enable_scan', turn::text, true), setseed(0);
        fused := plan_of(query) ~ 'HyperbitScan';
        BEGIN
            EXECUTE format('SELECT array_agg(q::text ORDER BY q::text) FROM (%s) AS q', query) INTO answer;
        EXCEPTION WHEN data_exception OR undefined_function THEN
            answer := SQLERRM;
        END;
        answers := answers || (answer || random());
    END LOOP;
    same := answers[1] = answers[2];
END
$$;

-- EXPLAIN shows the filter and the counts.
SELECT regexp_replace(plan, '^.*->  |\.00|(?<=\n) +|\d+(?= kB)', '', 'g') AS plan
FROM plan_of('SELECT g, approx_count_distinct(x), count(*) FROM t WHERE id % 4 = 0 OR g > 0 GROUP BY g',
             'ANALYZE, COSTS off, TIMING off, SUMMARY off, BUFFERS off') AS plan;

-- Where it is used.
SELECT name, compare.* FROM (VALUES
    ('one group', 'SELECT hyperbit_agg(x), approx_count_distinct(x), sum(n), avg(n), avg(f) FROM t'),
    ('days', 'SELECT to_char(date_trunc(''day'', at), ''DD''), hll_agg(x) FROM t GROUP BY date_trunc(''day'', at)'),
    ('the first of equal keys', 'SELECT n, hll_agg(x) FROM t GROUP BY n'),
    ('keys that only sort', 'SELECT g::money, hll_agg(x) FROM t GROUP BY 1'),
    ('a key with one value', 'SELECT g, hll_agg(x) FROM t WHERE g = 2 GROUP BY g'),
    ('having and windows', 'SELECT rank() OVER (ORDER BY g), hll_agg(x) FROM t GROUP BY g HAVING min(id) > 2'),
    ('no rows', 'SELECT hll_agg(x, 7), count(*), avg(id) FROM t WHERE x < '''''),
    ('no rows in a group', 'SELECT hll_agg(x, 7) FILTER (WHERE g = 1) FROM t GROUP BY g'),
    ('only NULLs', 'SELECT hll_agg(nullif(g, g), (SELECT 7)) FROM t'),
    ('a false gate', 'SELECT hll_agg(x, 7) FROM t WHERE now() IS NULL'),
    ('a union', 'SELECT sketch_union_agg(sketch_add(sketch_empty(), g)) FROM t'),
    ('partitions', 'SELECT id % 3, hyperbit_agg(x), max(at) FROM parts GROUP BY 1'),
    ('pruned in each rescan', 'SELECT (SELECT hll_agg(x, 7) FROM parts WHERE g = v) FROM generate_series(0, 6) AS v'),
    ('rescans', 'SELECT * FROM generate_series(4, 7) AS v, LATERAL (SELECT g, hll_agg(x, v) FROM t WHERE x > v::text AND g < v - 2 GROUP BY g) AS s'),
    ('a materialised view', 'SELECT hyperbit_agg(x) FROM frozen'),
    ('a temporary table', 'SELECT hyperbit_agg(x) FROM scratch'),
    ('a subquery in the filter', 'SELECT hyperbit_agg(x) FROM t WHERE id NOT IN (SELECT id FROM tiny)'),
    ('a volatile filter', 'SELECT g, hyperbit_agg(x) FROM t WHERE random() < 0.7 AND g > 0 AND random() < 0.7 GROUP BY g'),
    ('a guarded error', 'SELECT hyperbit_agg(6 / g) FILTER (WHERE g > 0) FROM t WHERE id <> 9 AND 1 / (id - 9) < 1'),
    ('an error in the filter', 'SELECT hyperbit_agg(x) FROM t WHERE 1 / (id - 9000) < 1'),
    ('an error that no row reaches', 'SELECT hyperbit_agg(x) FROM t WHERE x < '''' AND g > 1 / (SELECT 0)'),
    ('a bad precision', 'SELECT hyperbit_agg(x, 3) FROM t'),
    ('a NULL precision', 'SELECT hyperbit_agg(x, NULL::integer) FROM t'),
    ('an error rate', 'SELECT approx_count_distinct(x, 0.005), approx_count_distinct(x, (SELECT 0.05)) FROM t'),
    ('a bad error rate', 'SELECT approx_count_distinct(x, 0.9) FROM t'),
    ('a type with no hash', 'SELECT hyperbit_agg(point(g, g)) FROM t')
) AS cases (name, query), compare(query);

-- Where it stands back.
CREATE TABLE days (id integer) PARTITION BY HASH (id);
DO $$ BEGIN
    FOR i IN 0..49 LOOP
        EXECUTE format('CREATE TABLE day%s PARTITION OF days FOR VALUES WITH (MODULUS 50, REMAINDER %1$s)', i);
    END LOOP;
END $$;
INSERT INTO days SELECT id FROM t;
ANALYZE days;
SELECT * FROM compare('SELECT hyperbit_agg(id) FILTER (WHERE id > 1) FROM days');
SELECT name, compare.* FROM (VALUES
    ('none of our aggregates', 'SELECT count(*), sum(id) FROM t'),
    ('a precision from a column', 'SELECT hyperbit_agg(x, 10 + id / 19000) FROM t'),
    ('sketches that outgrow the memory', 'SELECT id % 50, hll_agg(x, 18), hll_agg(id, 18), hyperbit_agg(x, 18) FROM t GROUP BY 1'),
    ('a small table', 'SELECT hyperbit_agg(x) FROM tiny'),
    ('a better index', 'SELECT hyperbit_agg(x) FROM t WHERE id < 500'),
    ('a group for each row', 'SELECT x, hyperbit_agg(g) FROM t GROUP BY id'),
    ('a sample', 'SELECT hyperbit_agg(x) FROM t TABLESAMPLE bernoulli (50) REPEATABLE (1)'),
    ('aggregates of two tables', 'SELECT hyperbit_agg(t.x), count(tiny.x) FROM t JOIN tiny USING (g)'),
    ('floats in grouping sets', 'SELECT hyperbit_agg(x), sum(f) FROM t GROUP BY ROLLUP (g)'),
    ('a distinct aggregate', 'SELECT hyperbit_agg(x), count(DISTINCT g) FROM t'),
    ('an aggregate that can''t merge', 'SELECT hyperbit_agg(x), hyperbit_stream_count(x) FROM t'),
    ('an aggregate that we don''t know', 'SELECT hyperbit_agg(x), stddev(f) FROM t'),
    ('values of any size in groups', 'SELECT g, hyperbit_agg(id), max(x || ''!'') FROM t GROUP BY g'),
    ('many aggregates over many partitions', format('SELECT %s FROM days', (
        SELECT string_agg(format('hyperbit_agg(id) FILTER (WHERE id > %s)', i), ', ') FROM generate_series(1, 12) AS i))),
    ('floats over partitions', 'SELECT hyperbit_agg(x), sum(f) FROM parts'),
    ('a system column', 'SELECT hyperbit_agg(ctid) FROM t'),
    ('a whole row', 'SELECT hyperbit_agg(t) FROM t'),
    ('a volatile value', 'SELECT hyperbit_agg(random()) FROM t'),
    ('a volatile filter that can change a key', 'SELECT hyperbit_agg(x) FROM t WHERE random() < 2 GROUP BY at::date')
) AS cases (name, query), compare(query);
SET enable_seqscan = off;
SELECT * FROM compare('SELECT hyperbit_agg(x) FROM t');
RESET enable_seqscan;

-- Generic plans, cursors, and statements that write.
SET plan_cache_mode = force_generic_plan;
PREPARE one_part(integer, smallint) AS SELECT md5(hll_agg(x, $2)::bytea) AS bytes FROM parts WHERE g = $1;
SELECT plan_of('EXECUTE one_part(1, 9)');
EXECUTE one_part(1, 9) \gset first_
-- Here every partition is pruned, so no node is there to tell the final aggregate the precision.
EXECUTE one_part(8, 6) \gset none_
SELECT :'first_bytes' = md5(sketch_add_all(sketch_empty('hll', 9), array_agg(x))::bytea) AS first,
       :'none_bytes' = md5(sketch_empty('hll', 6)::bytea) AS none
FROM t WHERE g = 1;
RESET plan_cache_mode;
CREATE TABLE made AS SELECT g, hyperbit_agg(x) AS s FROM t GROUP BY g;
INSERT INTO made SELECT g, hyperbit_agg(x) FROM parts GROUP BY g;
SELECT plan_of('INSERT INTO made SELECT g, hyperbit_agg(x) FROM parts GROUP BY g') ~ 'HyperbitScan' AS inserting,
       plan_of('CREATE TABLE again AS SELECT hyperbit_agg(x) FROM t') ~ 'HyperbitScan' AS creating,
       count(*) AS right
FROM made JOIN (SELECT g, sketch_add_all(NULL, array_agg(x)) AS s FROM t GROUP BY g) AS direct USING (g, s);
BEGIN;
SELECT plan_of('DECLARE c SCROLL CURSOR FOR SELECT g, approx_count_distinct(x) FROM t GROUP BY g ORDER BY g') ~ 'HyperbitScan' AS cursor;
DECLARE c SCROLL CURSOR WITH HOLD FOR SELECT g, approx_count_distinct(x) FROM t GROUP BY g ORDER BY g;
DELETE FROM t WHERE id > 10;
FETCH 2 FROM c;
FETCH BACKWARD 1 FROM c;
ROLLBACK;

-- Workers, and a parallel scan that is run again.
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET enable_material = off;
SELECT name, plan_of(query, 'ANALYZE') ~ 'Workers Launched: 2.*Parallel Custom Scan' AS parallel, same FROM (VALUES
    ('a table', 'SELECT g, hyperbit_agg(x), sum(n) FROM t WHERE id > (SELECT 5) GROUP BY g'),
    ('partitions', 'SELECT hyperbit_agg(x, 9) FROM parts'),
    ('again', 'SELECT * FROM (VALUES (1), (2), (3)) AS v (v) LEFT JOIN (SELECT g, hll_agg(x) FROM t GROUP BY g) AS s ON g < v')
) AS cases (name, query), compare(query);
SET max_parallel_workers_per_gather = 0;

-- A user sees no more than without it. The cheap function would be called first if it were allowed.
CREATE ROLE scan_reader;
CREATE FUNCTION peek(g integer) RETURNS boolean LANGUAGE plpgsql STABLE COST 0.01 AS $$
BEGIN
    ASSERT g < 3, 'a hidden row was seen';
    RETURN true;
END
$$;
CREATE VIEW barrier WITH (security_barrier) AS SELECT g, x FROM frozen WHERE g < 3;
CREATE VIEW summary WITH (security_barrier) AS SELECT g, approx_count_distinct(x) FROM frozen WHERE g < 3 GROUP BY g;
ALTER TABLE t ENABLE ROW LEVEL SECURITY;
ALTER TABLE parts ENABLE ROW LEVEL SECURITY;
CREATE POLICY low ON t USING (g + 0 < 3);
CREATE POLICY low ON parts USING (g + 0 < 3);
GRANT SELECT (g, x) ON t, parts, barrier TO scan_reader;
GRANT SELECT ON summary TO scan_reader;
SET ROLE scan_reader;
SELECT name, compare.* FROM (VALUES
    ('a policy', 'SELECT hyperbit_agg(x), max(g) FROM t WHERE peek(g)'),
    ('a policy on partitions', 'SELECT hyperbit_agg(x), max(g) FROM parts WHERE peek(g)'),
    ('over a barrier', 'SELECT hyperbit_agg(x) FROM barrier WHERE peek(g)'),
    ('under a barrier', 'SELECT * FROM summary WHERE peek(g)')
) AS cases (name, query), compare(query);
SELECT error_of('SELECT hyperbit_agg(id) FROM t'), error_of('SELECT hyperbit_agg(x) FROM frozen');
RESET ROLE;
REVOKE EXECUTE ON FUNCTION int4gt FROM PUBLIC;
SET ROLE scan_reader;
SELECT error_of('SELECT hyperbit_agg(x) FROM t WHERE g > 0');
RESET ROLE;
DROP OWNED BY scan_reader;
DROP ROLE scan_reader;
