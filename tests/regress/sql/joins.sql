\i tests/regress/helpers.sql
LOAD 'hyperbit';
SET max_parallel_workers_per_gather = 0;
SELECT setseed(0.5) \gset

-- By what factor a query's rows are misjudged, with the hook off and on.
CREATE FUNCTION errors(query text, OUT hook_off float8, OUT hook_on float8) LANGUAGE plpgsql AS $$
DECLARE
    actual float8;
BEGIN
    EXECUTE format('SELECT greatest(count(*), 1) FROM (%s) AS q', query) INTO actual;
    SET LOCAL hyperbit.enable_planner = off;
    hook_off := exp(abs(ln(estimate_of(query) / actual)));
    SET LOCAL hyperbit.enable_planner = on;
    hook_on := exp(abs(ln(estimate_of(query) / actual)));
END
$$;
CREATE FUNCTION verdict(query text) RETURNS text LANGUAGE sql RETURN (
    SELECT CASE WHEN hook_on = hook_off THEN 'unchanged' WHEN hook_on < 1.3 THEN 'mended' ELSE 'off by ' || hook_on END
    FROM errors(query)
);

-- One kind has most of the events, which are of the lowest orders. Only orders with even numbers have
-- lines, and an order's shop and region follow from its number. ANALYZE reads all their rows.
CREATE TABLE kinds AS SELECT i AS kind, 'kind ' || i AS name, i % 10 AS digit, i / 7.0 AS weight FROM generate_series(1, 2000) AS i;
CREATE TABLE orders AS SELECT i % 500 / 10 AS region, i % 500 AS shop, i AS id, i % 2 = 0 AS is_even FROM generate_series(1, 20000) AS i;
CREATE TABLE lines AS SELECT shop, id, region, n FROM orders, generate_series(1, 3) AS n WHERE is_even;
CREATE TABLE events AS
SELECT CASE WHEN i % 10 < 6 THEN 1 WHEN i % 10 < 9 THEN 2 + i % 1999 END AS kind,
       1 + (CASE WHEN i % 10 < 6 THEN 999 ELSE 19999 END * random())::bigint AS id, date '2020-01-01' + i % 10 AS day
FROM generate_series(1, 30000) AS i;
ALTER TABLE kinds ADD PRIMARY KEY (kind);
ALTER TABLE orders ADD PRIMARY KEY (id);
ANALYZE;

CREATE TABLE cases (name text, query text);
INSERT INTO cases VALUES
    ('heavy key', $$kinds JOIN events USING (kind) WHERE name = 'kind 1'$$),
    ('chain', $$kinds JOIN events USING (kind) JOIN orders USING (id) WHERE name = 'kind 1'$$),
    ('filters at both ends', $$kinds JOIN events USING (kind) JOIN orders USING (id) WHERE name <> 'kind 1' AND orders.id <= 1000$$),
    ('composite key', 'orders JOIN lines USING (region, shop, id)'),
    ('composite key with a constant', 'orders JOIN lines USING (region, shop, id) WHERE region = 7'),
    ('self-join', 'lines AS a JOIN lines AS b USING (shop, id, region)'),
    ('three on one key', 'events AS a JOIN events AS b USING (id) JOIN orders USING (id) WHERE a.kind = 1 AND b.kind = 1'),
    ('like, or, numeric', $$kinds JOIN events USING (kind) WHERE lower(name) LIKE '% 1' OR weight > 280$$),
    ('in, stable', $$kinds JOIN events USING (kind) WHERE digit IN (1, 2) AND day <= to_date('2020-01-05', 'YYYY-MM-DD')$$),
    ('left', $$kinds LEFT JOIN events USING (kind) WHERE digit = 1$$),
    ('left, unmatched', 'orders LEFT JOIN lines USING (region, shop, id)'),
    ('left, is null', 'orders LEFT JOIN lines USING (region, shop, id) WHERE n IS NULL'),
    ('left, is null or', 'orders LEFT JOIN lines USING (region, shop, id) WHERE n IS NULL OR n = 1'),
    ('left, null in a match too', 'orders LEFT JOIN events USING (id) WHERE kind IS NULL'),
    ('full, is null', 'orders FULL JOIN lines USING (region, shop, id) WHERE n IS NULL'),
    ('full', 'orders FULL JOIN lines USING (region, shop, id)'),
    ('semi', $$events WHERE kind IN (SELECT kind FROM kinds WHERE name = 'kind 1')$$),
    ('anti, with NULL keys', $$events AS e WHERE NOT EXISTS (SELECT FROM kinds WHERE kind = e.kind AND name = 'kind 1')$$),
    ('anti, composite', 'orders AS o WHERE (is_even OR id < 4000) AND NOT EXISTS (SELECT FROM lines WHERE (region, shop, id) = (o.region, o.shop, o.id))'),
    ('semi of a join', $$orders WHERE id IN (SELECT id FROM events JOIN kinds USING (kind) WHERE name = 'kind 1')$$),
    ('join above a semi', $$events JOIN orders USING (id) WHERE orders.id <= 1000 AND kind IN (SELECT kind FROM kinds WHERE name = 'kind 1')$$),
    ('join above a left', $$kinds JOIN events USING (kind) LEFT JOIN orders ON orders.id = events.id AND is_even WHERE name = 'kind 1'$$),
    ('distinct', $$events JOIN (SELECT DISTINCT kind FROM kinds WHERE digit = 1) AS k USING (kind)$$),
    ('grouped', $$orders JOIN (SELECT id, count(*) FROM events WHERE kind = 1 GROUP BY id) AS e USING (id) WHERE id <= 1000$$),
    ('grouped by more', $$orders JOIN (SELECT id, n > 1 FROM lines GROUP BY 1, 2) AS l USING (id) WHERE is_even$$),
    ('distinct, in a WITH', $$(WITH k AS MATERIALIZED (SELECT DISTINCT kind FROM kinds WHERE digit = 1) SELECT FROM events JOIN k USING (kind)) AS q$$),
    ('anti, of groups', $$events AS e LEFT JOIN (SELECT kind, max(name) FROM kinds WHERE digit = 1 GROUP BY 1) AS k USING (kind) WHERE k.kind IS NULL$$),
    ('a table with no sample', $$kinds JOIN events USING (kind), (VALUES (1), (2)) AS v WHERE name = 'kind 1'$$),
    ('close already', 'events JOIN orders USING (id)'),
    ('a constant key', 'events JOIN orders USING (id) WHERE id = 19001'),
    ('a filter that may fail', 'kinds JOIN events USING (kind) WHERE 10 / kinds.kind = 10');
UPDATE cases SET query = 'SELECT FROM ' || query;
SELECT count(DISTINCT tablename) FROM cases, hyperbit_analyze_joins(query);
SELECT dense_rank() OVER (ORDER BY key_group) AS key_group, tablename, columns, row_count, stale FROM hyperbit_join_keys ORDER BY 1, 2;
SELECT name, verdict(query) FROM cases;
SELECT near(hyperbit_join_rows('events', 'kind', 'kinds', 'kind'), 27000, 0.001),
       near(hyperbit_join_rows('events', 'id', 'events', 'id'), (SELECT count(*) FROM events JOIN events AS e USING (id)), 0.05);

-- Under a genetic search, and a search in parts.
SELECT query AS chain FROM cases WHERE name = 'chain' \gset
SET geqo_threshold = 2;
SELECT verdict(:'chain');
RESET geqo_threshold;
SET join_collapse_limit = 1;
SELECT verdict(:'chain');
RESET join_collapse_limit;

-- EXPLAIN says what was changed, for the joins that are in the plan.
SELECT regexp_replace(line, '[0-9.]+ added', 'N added') FROM regexp_split_to_table(plan_of(:'chain', 'COSTS on'), '\n') AS line WHERE line ~ 'Hyperbit';
SELECT key, jsonb_array_length(value), plan_of(:'chain') ~ 'Hyperbit' AS without_costs FROM jsonb_each(plan_of(:'chain', 'FORMAT json')::jsonb -> 1);

-- An index look-up that finds more than the average is costed so.
CREATE INDEX ON events (kind);
\set look_up 'SELECT day FROM kinds LEFT JOIN events USING (kind) WHERE name = ''kind 1'''
SELECT plan_of(:'look_up') ~ 'Cond: \(kind = kinds.kind\)' AS looks_up;
SET hyperbit.enable_planner = off;
SELECT plan_of(:'look_up') ~ 'Cond: \(kind = kinds.kind\)' AS postgres_looks_up;
RESET ALL;

-- A condition that is tested after the look-up doesn't make it dearer.
CREATE TABLE parts AS SELECT i AS part, i % 500 AS brand FROM generate_series(1, 2000) AS i;
CREATE TABLE sales AS SELECT 1 + i % 2000 AS part, i % 47 AS amount, repeat('x', 80) AS pad FROM generate_series(1, 60000) AS i;
CREATE INDEX ON sales (part);
ANALYZE parts, sales;
\set either 'SELECT FROM parts JOIN sales USING (part) WHERE brand = 1 AND amount < 3 OR brand = 2 AND amount > 44'
SELECT count(*) FROM hyperbit_analyze_joins(:'either');
SELECT plan_of(:'either') ~ 'Cond: \(part = parts.part\)' AS looks_up;
DROP TABLE parts, sales;

-- A table without a sample may stand between those that have one.
CREATE TABLE copy AS SELECT id FROM orders;
ANALYZE copy;
SELECT hook_on < 1.3 FROM unnest(ARRAY['WHERE copy.id IN (SELECT a.id FROM orders AS a JOIN orders AS b USING (id))',
    'LEFT JOIN (orders AS a JOIN orders AS b USING (id)) ON a.id = copy.id']) AS rest,
    errors('SELECT FROM copy JOIN orders ON orders.id = copy.id ' || rest);

-- Rows that are newer than a sample may be just those that a filter picks.
BEGIN;
INSERT INTO events SELECT 2 + i % 1999, 1 + i, '2020-01-11' FROM generate_series(1, 4000) AS i;
SELECT count(*) FROM hyperbit_analyze_joins('SELECT FROM kinds JOIN events USING (kind)');
INSERT INTO events SELECT 2 + i % 1999, 1 + i, '2020-01-12' FROM generate_series(1, 5000) AS i;
ANALYZE events;
SELECT hook_on < 1.3 FROM errors($$SELECT FROM kinds JOIN events USING (kind) WHERE day > '2020-01-10'$$);
ROLLBACK;
VACUUM ANALYZE events;

-- A stale sample isn't used, until it has been refreshed.
INSERT INTO events SELECT * FROM events;
SELECT verdict(:'chain'), hyperbit_join_rows('events', 'kind', 'kinds', 'kind');
SELECT DISTINCT tablename, stale_reason FROM hyperbit_join_keys WHERE stale;
CALL hyperbit_refresh();
SELECT verdict(:'chain'), (SELECT count(*) FROM hyperbit_join_keys WHERE stale) AS stale;

-- No change to a table breaks planning.
ALTER TABLE kinds RENAME name TO title;
ALTER TABLE kinds RENAME TO sorts;
\set heavy 'SELECT FROM sorts JOIN events USING (kind) WHERE title = ''kind 1'''
SELECT verdict(:'heavy');
ALTER TABLE sorts ALTER title TYPE varchar, DROP digit, ADD digit text DEFAULT 'x';
SELECT verdict(:'heavy'), verdict('SELECT FROM sorts JOIN events USING (kind) WHERE digit = ''x''');
ALTER TABLE events ALTER kind TYPE float8;
ALTER TABLE lines DROP shop;
SELECT verdict(:'heavy');
SELECT hyperbit_forget('orders');
DROP TABLE sorts;
CALL hyperbit_refresh();
SELECT tablename, columns, stale FROM hyperbit_join_keys ORDER BY 1, 2;
SELECT (SELECT count(*) FROM hyperbit_internal.keys) AS keys, (SELECT count(*) FROM hyperbit_internal.samples) AS samples,
       (SELECT count(DISTINCT (relid, columns)) FROM hyperbit_internal.sample_pieces) AS in_pieces;
