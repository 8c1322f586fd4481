-- A tour on a generated web log. Run it with `make demo`.

\pset footer off
CREATE EXTENSION hyperbit;
SET jit = off;
SET work_mem = '64MB';
SET timezone = 'UTC';

-- Runs a query that gives one number, and times it.
CREATE FUNCTION timed(query text, OUT result bigint, OUT ms integer) LANGUAGE plpgsql AS $$
DECLARE
    started timestamptz := clock_timestamp();
BEGIN
    EXECUTE query INTO result;
    ms := 1000 * extract(epoch FROM clock_timestamp() - started);
END
$$;

\echo 'Loading a web log: 3 million hits over 90 days...'
SELECT setseed(0.42) \gset
CREATE UNLOGGED TABLE hits AS
SELECT (10 * random() ^ 2)::integer AS site,
       timestamptz '2026-01-01' + i * interval '2.5919 s' AS ts,
       date '2026-01-01' + (i - 1) / 33334 AS day,
       (1500000 * random() ^ 2)::bigint AS visitor,
       '/page/' || (50000 * random() ^ 3)::integer AS url
FROM generate_series(1, 3000000) AS i;
CREATE INDEX ON hits (site, ts);
VACUUM ANALYZE hits;

\echo
\echo '1. One roll-up and one setting, with the SQL unchanged'
SELECT $$SELECT to_char(ts AT TIME ZONE 'America/Chicago', 'YYYY-MM') AS month, count(*), count(DISTINCT visitor) AS visitors
FROM hits WHERE site = 0 AND ts BETWEEN '2026-01-05 12:34Z' AND '2026-03-31 04:59:59.999Z' GROUP BY 1 ORDER BY 1$$ AS page \gset
\echo :page
\timing on
:page;
\timing off
SELECT hyperbit_create_rollup('hourly', $$
    SELECT site, date_trunc('hour', ts), hyperbit_agg(visitor) FROM hits GROUP BY 1, 2 $$, keep_history => false);
SET hyperbit.approximate_count_distinct = on;
\timing on
:page;
\timing off
RESET hyperbit.approximate_count_distinct;
SELECT hyperbit_drop_rollup('hourly') \gset

\echo '2. Exact beside approximate counts'
SELECT counted, exact.result AS exact, approx.result AS approximate,
       round(100.0 * approx.result / exact.result - 100, 2) AS "error %",
       exact.ms AS "exact ms", approx.ms AS "approximate ms", plain.ms AS "count(*) ms"
FROM timed('SELECT count(*) FROM hits') AS plain,
     unnest(ARRAY['visitor', 'url', 'ROW(day, visitor)']) AS counted,
     timed(format('SELECT count(DISTINCT %s) FROM hits', counted)) AS exact,
     timed(format('SELECT approx_count_distinct(%s) FROM hits', counted)) AS approx;

\echo 'It can beat count(*), because one plan node reads the pages, filters, groups and counts:'
EXPLAIN (COSTS off)
SELECT day, approx_count_distinct(visitor) FROM hits WHERE day >= '2026-02-01' GROUP BY day;

\echo '3. One small sketch a day, in a view that keeps itself current'
SELECT hyperbit_create_rollup('daily', 'SELECT day, hyperbit_agg(visitor) AS visitors FROM hits GROUP BY day');
SELECT day, bounds.*, pg_column_size(visitors) AS bytes
FROM daily, sketch_bounds(visitors) AS bounds
ORDER BY day LIMIT 5;
SELECT pg_size_pretty(pg_table_size('hits')) AS "the log",
       pg_size_pretty(bytes) AS "90 sketches"
FROM hyperbit_rollups;
\echo 'Another 10,000 visitors arrive late on the first day:'
INSERT INTO hits SELECT 0, '2026-01-01', '2026-01-01', -i, '/' FROM generate_series(1, 10000) AS i;
SELECT day, cardinality(visitors) FROM daily WHERE day = '2026-01-01';

\echo '4. Days rolled up into months, without the log'
SET hyperbit.enable_rollups = off;
WITH rolled AS (
    SELECT to_char(day, 'YYYY-MM') AS month, sketch_union_agg(visitors) AS visitors
    FROM daily GROUP BY 1
), direct AS (
    SELECT to_char(day, 'YYYY-MM') AS month, count(DISTINCT visitor) AS exact,
           hyperbit_agg(visitor) AS visitors
    FROM hits GROUP BY 1
)
SELECT month, exact, cardinality(rolled.visitors) AS "rolled up",
       rolled.visitors = direct.visitors AS "same bytes as from the log",
       sketch_intersection_count(rolled.visitors, lag(rolled.visitors) OVER (ORDER BY month))
           AS "back from last month"
FROM rolled JOIN direct USING (month)
ORDER BY month;

\echo '5. A better join order. Tables a and b share only 1 % of their keys.'
\ir three_tables.sql
SET max_parallel_workers_per_gather = 0;
\set query 'SELECT count(*) FROM a JOIN b ON b.key = a.key JOIN c ON c.tag = a.tag'
\pset tuples_only on
EXPLAIN :query;
SELECT format('Before: %s rows in %s ms', result, ms) FROM timed(:'query');
\pset tuples_only off
SELECT t AS "table", analyzed.column_name, old_estimate, measured
FROM unnest('{a,b}'::regclass[]) AS t, hyperbit_analyze(t, '{key}') AS analyzed;
\pset tuples_only on
EXPLAIN :query;
SELECT format('After: %s rows in %s ms', result, ms) FROM timed(:'query');
