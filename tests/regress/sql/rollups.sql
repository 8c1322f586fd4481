\i tests/regress/rollup_helpers.sql
SET timezone = 'America/New_York';
CREATE TYPE mood AS ENUM ('sad', 'happy');
CREATE TABLE hits (
    id bigint PRIMARY KEY, ts timestamptz, country varchar(8), visitor bigint, robot boolean DEFAULT false,
    ms integer, price numeric, stay interval, paid money, share real, mood mood, tags text[], seen sketch
);
CREATE FUNCTION hit(i bigint) RETURNS hits LANGUAGE sql STABLE RETURN ROW(
    i, timestamptz '2026-03-01 00:00Z' + i * interval '1 minute', (ARRAY['US', 'DE', 'JP'])[1 + i % 4], nullif(i % 3001, 7),
    i % 9 = 0, nullif(i % 500, 3), i % 77 / 8.0, i % 50 * interval '1 second', (i % 9)::money, i % 16 / 4.0,
    (enum_range(NULL::mood))[1 + i % 3], ARRAY[(i % 5)::text], sketch_add(NULL, i % 100))::hits;
INSERT INTO hits SELECT h.* FROM generate_series(1, 10000) AS i, hit(i) AS h;

SELECT hyperbit_create_rollup('daily', $$
    SELECT ts::date AS day, country, hyperbit_agg(visitor) AS visitors, count(*) AS hits
    FROM hits WHERE NOT robot GROUP BY 1, 2 $$);
SELECT hyperbit_create_rollup('public."All Hits"', 'SELECT count(*) AS n FROM hits');
SELECT hyperbit_create_rollup('totals', $$
    SELECT 'all' AS label, count(ms) AS n, sum(ms) AS ms, sum(visitor) AS v, sum(price) AS price, sum(stay) AS stay,
           sum(paid) AS paid, sum(share) AS share, avg(ms) AS mean_ms, avg(price) AS mean_price, avg(stay) AS mean_stay,
           avg(share) AS mean_share, min(country) AS first, max(ts) AS last, max(mood) AS mood, min(tags) AS tags,
           sum(ms) FILTER (WHERE false) AS no_sum, hll_agg(visitor, 14) FILTER (WHERE false) AS no_sketch
    FROM hits $$);
SELECT hyperbit_create_rollup('sketches', $$
    SELECT date_trunc('week', ts)::date AS week, hll_agg(country, 5) AS hll, pghll_agg(visitor, 9) AS pghll,
           datasketches_agg(visitor, 8) AS datasketches,
           hyperbit_agg(ROW(visitor, country)) FILTER (WHERE ms > 100) AS pairs, hyperbit_agg(mood) AS moods,
           approx_count_distinct(visitor, 0.05) AS about, sketch_union_agg(seen) AS seen,
           cardinality(hyperbit_agg(visitor)) * 1.0 / count(*) AS share,
           CASE count(*) WHEN length(mood::text) THEN mood END AS odd
    FROM hits GROUP BY date_trunc('week', ts), mood, lower(country), length(mood::text) $$);
SELECT hyperbit_create_rollup('keys', $$SELECT to_char(ts, 'Dy') COLLATE "C" AS weekday, tags FROM hits GROUP BY 1, 2$$);
TABLE wrong;
SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = 'daily'::regclass;
SELECT day, cardinality(visitors), hits FROM daily WHERE country = 'DE' ORDER BY 1 LIMIT 2;

-- Every way of inserting.
INSERT INTO hits SELECT h.* FROM generate_series(10001, 20000) AS i, hit(i) AS h;
INSERT INTO hits (id) VALUES (-1);
COPY hits (id, ts, country, visitor) FROM STDIN;
-2	2026-03-08 06:59Z	US	1
-3	infinity	\N	\N
\.
INSERT INTO hits SELECT h.* FROM generate_series(19990, 20010) AS i, hit(i) AS h ON CONFLICT DO NOTHING;
MERGE INTO hits USING generate_series(20000, 20020) AS i ON id = i WHEN NOT MATCHED THEN INSERT (id, ts) VALUES (i, '2026-03-02');
WITH a AS (INSERT INTO hits (id) VALUES (-4)) INSERT INTO hits (id) VALUES (-5);
DO $$BEGIN FOR i IN 20021 .. 21000 LOOP INSERT INTO hits SELECT * FROM hit(i); END LOOP; END$$;
TABLE wrong;

-- What is rolled back isn't counted, even in the middle of another statement.
CREATE FUNCTION fail_within(i bigint) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO hits SELECT h.* FROM generate_series(-i - 600, -i) AS j, hit(j) AS h UNION ALL SELECT * FROM hit(1);
EXCEPTION WHEN unique_violation THEN
    INSERT INTO hits SELECT * FROM hit(-i);
    RETURN i;
END
$$;
BEGIN;
INSERT INTO hits (id) SELECT fail_within(i) FROM generate_series(100000, 105000, 1000) AS i;
SAVEPOINT s;
INSERT INTO hits SELECT * FROM hit(30000);
TABLE wrong;
ROLLBACK TO s;
COMMIT;
TABLE wrong;

-- The writer's settings don't count, and many groups don't need much memory.
SET timezone = 'Asia/Tokyo';
SET work_mem = '64kB';
INSERT INTO hits SELECT h.* FROM generate_series(200000, 1200000, 200) AS i, hit(i) AS h;
RESET work_mem;
SET timezone = 'America/New_York';
TABLE wrong;
SELECT rollup, relation, time_zone, bytes > 0 AS has_bytes, unfolded_parts < parts AS is_folding, is_maintained FROM hyperbit_rollups ORDER BY 1;
CALL hyperbit_refresh();
SELECT sum(unfolded_parts), (TABLE wrong) FROM hyperbit_rollups;
SELECT parts = (SELECT count(*) FROM daily) AS one_part_a_group FROM hyperbit_rollups WHERE rollup = 'daily'::regclass;
ANALYZE daily_parts;
SELECT plan_of($$SELECT * FROM daily WHERE day = '2026-03-05'$$) ~ 'Index Cond: \(key1 =' AS is_indexed;

-- Updates move counts and sums, and deletes leave everything.
CREATE TABLE before AS TABLE daily;
UPDATE hits SET country = 'FR', ms = NULL WHERE country = 'JP';
INSERT INTO hits (id) VALUES (5) ON CONFLICT (id) DO UPDATE SET price = hits.price + 1;
SELECT count(*) AS wrong FROM (SELECT day, country, hits FROM daily EXCEPT SELECT day, country, hits FROM daily_source) AS d;
SELECT (t.n, t.ms, t.price, t.mean_ms) = (s.n, s.ms, s.price, s.mean_ms) AS same, t.first, s.first FROM totals AS t, totals_source AS s;
UPDATE hits SET ms = NULL;
SELECT n, ms, mean_ms FROM totals;
CREATE TABLE kept AS TABLE daily;
DELETE FROM hits WHERE id BETWEEN 1 AND 3000;
SELECT (SELECT count(*) FROM (TABLE daily EXCEPT TABLE kept) AS d) AS changed, updated_rows, deleted_rows
FROM hyperbit_rollups WHERE rollup = 'daily'::regclass;

-- A rebuild makes the chosen groups match, and leaves the rest.
SELECT hyperbit_rebuild_rollup('daily', $$day >= '2026-03-02' OR day IS NULL -- and a comment$$);
SELECT (SELECT array_agg(DISTINCT day) FROM (TABLE daily EXCEPT TABLE daily_source) AS d) AS only_in_rollup,
       (SELECT count(*) FROM (TABLE daily_source EXCEPT TABLE daily) AS d WHERE day >= '2026-03-02') AS missing;
SET client_min_messages = error;
SELECT count(hyperbit_rebuild_rollup(rollup, 'true')) FROM hyperbit_rollups;
RESET client_min_messages;
SELECT sum(updated_rows + deleted_rows + unfolded_parts), (TABLE wrong) FROM hyperbit_rollups;
SELECT condition, error_of(format('SELECT hyperbit_rebuild_rollup(%L, %L)', 'daily', condition)) FROM unnest(ARRAY[
    'true; DROP TABLE hits', 'true) OR (true', 'true FROM hits', 'true, false', '', 'day', 'hits > 1', 'daily IS NULL',
    'visitor = 1', 'day IN (SELECT now()::date)', 'random() < 1', 'count(*) > 0', NULL
]) AS condition;
TRUNCATE hits;
SELECT count(*) > 500 AS has_history FROM daily;
