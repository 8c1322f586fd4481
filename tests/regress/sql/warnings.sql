\i tests/regress/helpers.sql
CREATE TABLE t AS SELECT i, i % 7 AS g, 5 AS b, 5::smallint AS small, 5::bigint AS big FROM generate_series(1, 700) AS i;
CREATE TABLE days AS SELECT g, hyperbit_agg(i) AS s FROM t GROUP BY g;
ANALYZE;

-- A precision from a column keeps its result, and warns once however many groups and calls use it.
SELECT approx_count_distinct(i, b) = approx_count_distinct(i, 5) AS as_precision FROM t;
SELECT count(x || y) FROM (SELECT hyperbit_agg(i, b) AS x, hll_agg(i, b + 1) AS y FROM t GROUP BY i) AS groups;
SELECT approx_count_distinct(i, small) = approx_count_distinct(i, 5) AS as_precision FROM t;
SELECT approx_count_distinct(i, big) = approx_count_distinct(i, 5) AS as_precision FROM t;
SELECT cardinality(pghll_agg(DISTINCT i, b)) > 0 AS counted FROM t;
SELECT hyperbit_stream_count(i, b) > 0 AS counted FROM t;
SELECT min(n) FROM (SELECT approx_count_distinct(i, b) OVER (ORDER BY i) AS n FROM t) AS frames;

-- These can't be mistaken for a second value, so they don't warn.
SELECT approx_count_distinct(ROW(i, b)) AS pairs, approx_count_distinct(i, (SELECT max(b) + 7 FROM t)) AS subquery,
       approx_count_distinct(i, 6 + 6 ORDER BY b) AS constant, cardinality(hll_agg(i ORDER BY b)) AS sorted
FROM t;
SELECT (SELECT approx_count_distinct(i, p) FROM t) AS outer_column FROM (VALUES (12), (13)) AS v (p);
SELECT DISTINCT approx_count_distinct(i, 12) OVER (), corr(i, b) OVER () FROM t;

-- Every error about an aggregate's precision says how to count pairs.
SET client_min_messages = error;
SELECT error_of('SELECT ' || call || ' FROM t') FROM unnest(ARRAY[
    'approx_count_distinct(i, i + 100)', 'approx_count_distinct(i, b + g)', 'approx_count_distinct(i, big + g)',
    'approx_count_distinct(i, big * 100)', 'hll_agg(i, nullif(b, 5))', 'pghll_agg(i, b * 100)',
    'hyperbit_stream_count(i, 3)', 'pghll_agg(i, 3) FILTER (WHERE false)'
]) AS call;
RESET client_min_messages;

-- Sketches that are given as values are counted as values.
SELECT approx_count_distinct(s), cardinality(sketch_union_agg(s)) FROM days;
SELECT cardinality(hyperbit_agg(s)) AS hyperbit, cardinality(hll_agg(s)) AS hll FROM days;
SELECT cardinality(pghll_agg(s)) FROM days;
SELECT hyperbit_stream_count(s) > 0 AS counted FROM days;
SELECT hyperbitbit_count(s) > 0 AS counted FROM days;
SELECT max(cardinality(sketch_add(a.s, b.s))) FROM days AS a, days AS b;
SELECT max(cardinality(sketch_add_all(s, ARRAY[s]))) FROM days;
CREATE DOMAIN visitors AS sketch;
SELECT approx_count_distinct(s::visitors) FROM days;

-- Whoever means to count sketches can say so, and a type of the same name is not ours.
CREATE SCHEMA art;
CREATE TYPE art.sketch AS ENUM ('pencil');
SELECT approx_count_distinct(s::bytea) AS bytes, approx_count_distinct('pencil'::art.sketch) AS other FROM days;
SELECT column_name, measured FROM hyperbit_analyze('days', '{s}');

-- A loop is one statement too.
DO $$BEGIN FOR i IN 1..3 LOOP PERFORM approx_count_distinct(s) FROM days; END LOOP; END$$;

-- || with text gives the text that it always gave. An untyped operand is still a sketch.
SELECT bool_and(s || 'bob'::text = s::text || 'bob') AS as_text FROM days;
SELECT 'bob'::varchar || sketch_empty() AS as_text;
SELECT bool_and(s || '\x01110c00' = s) AS as_sketch FROM days;
SELECT error_of($$SELECT s || 'bob' FROM days$$);

-- A small sketch notices a number or a UUID that it holds as another type.
CREATE TABLE ids AS
SELECT hyperbit_agg(i) AS numbers, hyperbit_agg(i::text) AS texts, pghll_agg(i::bigint) AS history,
       hyperbit_agg(md5(i::text)::uuid) AS uuids, hyperbit_agg(md5(i::text)::uuid::text) AS uuid_texts
FROM generate_series(1, 100) AS i;
PREPARE add_untyped AS SELECT cardinality(sketch_add(numbers, $1)) FROM ids;
EXECUTE add_untyped(42);
SELECT cardinality(sketch_add(uuids, upper(md5('42')::uuid::text))) FROM ids;
SELECT cardinality(sketch_add(uuid_texts, md5('42')::uuid)) FROM ids;
SELECT max(cardinality(sketch_add(texts, i))) FROM ids, t;
SELECT cardinality(sketch_add(history, 42::smallint)) FROM ids;
SELECT cardinality(sketch_add_all(numbers, ARRAY['500', NULL, '42'])) FROM ids;

-- It is quiet about values of the right type, and about values that it doesn't hold at all.
SELECT max(cardinality(sketch_add(texts, i::text))) AS texts, max(cardinality(sketch_add(numbers, i::smallint))) AS numbers,
       max(cardinality(sketch_add(history, i::bigint))) AS history, max(cardinality(sketch_add(numbers, '500'))) AS unknown
FROM ids, t;
SELECT bool_and(cardinality(sketch_add(s, i::text)) > 0) AS dense
FROM t, (SELECT hyperbit_agg((-n)::text, 4) AS s FROM generate_series(1, 1000) AS n) AS large;

-- The leader and its workers give one warning between them.
CREATE TABLE wide AS SELECT i, 5 AS b, sketch_add(NULL, i % 7) AS s FROM generate_series(1, 100000) AS i;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SELECT plan_of('SELECT approx_count_distinct(i, b) FROM wide', 'ANALYZE') ~ 'Workers Launched: 2' AS parallel;
SET parallel_leader_participation = off;
SELECT plan_of('SELECT approx_count_distinct(i, b) FROM wide', 'ANALYZE') ~ 'Workers Launched: 2' AS parallel;
SELECT plan_of('SELECT approx_count_distinct(s) FROM wide', 'ANALYZE') ~ 'Workers Launched: 2' AS parallel;
SELECT column_name, measured FROM hyperbit_analyze('wide', '{s}');
