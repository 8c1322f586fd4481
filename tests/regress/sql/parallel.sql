\i tests/regress/helpers.sql
CREATE TABLE t AS SELECT i, i % 5 AS g, md5((i % 50000)::text) AS x FROM generate_series(1, 100000) AS i;
CREATE TABLE days AS SELECT hyperbit_agg(x) AS s FROM t GROUP BY i % 500;
CREATE TABLE parts (LIKE t) PARTITION BY RANGE (i);
CREATE TABLE parts_low PARTITION OF parts FOR VALUES FROM (0) TO (300);
CREATE TABLE parts_high PARTITION OF parts FOR VALUES FROM (300) TO (200000);
CREATE TABLE parts_empty PARTITION OF parts DEFAULT;
INSERT INTO parts SELECT * FROM t;
ANALYZE;

-- Whether a query's plan, under some settings, is as expected, and gives what a plain one does.
CREATE FUNCTION compare(query text, settings text, pattern text, OUT planned boolean, OUT same boolean)
LANGUAGE plpgsql AS $$
DECLARE
    wrapped text := format('SELECT array_agg(q::text ORDER BY q::text) FROM (%s) AS q', query);
    plain text;
    split text;
BEGIN
    SET LOCAL max_parallel_workers_per_gather = 0;
    SET LOCAL enable_partitionwise_aggregate = off;
    EXECUTE wrapped INTO plain;
    EXECUTE settings;
    planned := plan_of(wrapped, 'ANALYZE, COSTS off') ~ pattern;
    EXECUTE wrapped INTO split;
    same := plain = split;
END
$$;

-- These are PostgreSQL's own partial aggregates. The test `scan` has the fused scan's.
SET hyperbit.enable_scan = off;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
CREATE TABLE queries (name, query) AS VALUES
    ('all rows', 'SELECT hyperbit_agg(x), hll_agg(x, 14), pghll_agg(x), datasketches_agg(x), approx_count_distinct(x) FROM t'),
    ('groups', 'SELECT g, hyperbit_agg(x, 10), hll_agg(x) FROM t GROUP BY g'),
    ('one row', 'SELECT hyperbit_agg(x, 16), approx_count_distinct(x) FROM t WHERE i + 0 < 2'),
    ('no rows', 'SELECT hyperbit_agg(x), hll_agg(x, 7), pghll_agg(x, 9), datasketches_agg(x, 5), approx_count_distinct(x) FROM t WHERE i + 0 < 0'),
    ('empty groups', 'SELECT g, hll_agg(x, 15) FILTER (WHERE g = 2) FROM t GROUP BY g'),
    ('union', 'SELECT sketch_union_agg(s) FROM days'),
    ('union of none', 'SELECT sketch_union_agg(s) FILTER (WHERE s IS NULL) FROM days');

SELECT name, bool_and(planned) AS parallel, bool_and(same) AS same
FROM queries, (VALUES (1, 'on'), (2, 'off'), (4, 'off')) AS plans (workers, leader),
     compare(query, format('SET LOCAL max_parallel_workers_per_gather = %s; SET LOCAL parallel_leader_participation = %s',
                           workers, leader),
             'Finalize.*Workers Launched: [1-9].*Partial')
GROUP BY name ORDER BY name;

SELECT name, planned AS partitionwise, same
FROM queries, compare(replace(query, 'FROM t', 'FROM parts'), 'SET LOCAL enable_partitionwise_aggregate = on',
                      'Finalize.*Append.*Partial')
WHERE name IN ('all rows', 'groups', 'empty groups') ORDER BY name;

-- Each partition keeps to one precision, so only the combine function can see the change.
SET max_parallel_workers_per_gather = 0;
SET enable_partitionwise_aggregate = on;
\set query 'SELECT hyperbit_agg(x, CASE WHEN i < 300 THEN 10 ELSE 11 END) FROM parts'
SELECT plan_of(:'query') ~ 'Partial' AS partial, error_of(:'query');

-- What a parallel plan asks of an aggregate: all but the one-pass counters qualify.
SELECT DISTINCT aggfnoid::oid::regprocedure::text AS cannot_be_split
FROM pg_aggregate JOIN pg_depend ON objid = aggfnoid AND deptype = 'e'
WHERE 0 IN (aggcombinefn::oid, aggserialfn::oid, aggdeserialfn::oid) ORDER BY 1;
