\i tests/regress/helpers.sql
CREATE VIEW options AS
SELECT attrelid::regclass::text AS relation, attname, option FROM pg_attribute, unnest(attoptions) AS option
WHERE option LIKE 'n_distinct%' AND NOT attisdropped ORDER BY 1, attnum;
CREATE VIEW kept AS
SELECT tablename, attname, inherited, row_count, null_count, n_distinct, stale_reason FROM hyperbit_stats ORDER BY 1, 2, 3;

-- Half of the rows share one value, so a small sample sees few of the others.
CREATE TABLE t WITH (autovacuum_enabled = off) AS
SELECT i AS id, CASE WHEN i % 2 = 0 THEN 0 ELSE i / 8 END AS skewed, i % 10 AS digit, NULL::text AS nothing,
       '{}'::json AS unhashable
FROM generate_series(1, 120000) AS i;
SET default_statistics_target = 1;
ALTER TABLE t ALTER digit SET (n_distinct = 7);
ANALYZE t;
SELECT count(DISTINCT skewed) FROM t;
SELECT column_name, measured, ratio = measured::float8 / old_estimate AS ratio_holds,
       old_estimate < measured / 2 AS was_far_too_low
FROM hyperbit_analyze('t');
TABLE options;
TABLE kept;
SELECT sketch = (SELECT hyperbit_agg(skewed, 16) FROM t) AS sketch, age BETWEEN '0' AND '1 minute' AS age, stale
FROM hyperbit_stats WHERE attname = 'skewed';

-- The counts take effect at once, and survive ANALYZE. The number of rows is still sampled.
SELECT near(estimate_of('SELECT DISTINCT skewed FROM t'), 15000, 0.1), estimate_of('SELECT DISTINCT digit FROM t');
ANALYZE t;
SELECT near(estimate_of('SELECT DISTINCT skewed FROM t'), 15000, 0.1);

-- Forgetting restores the options from before the first call, but keeps one set since.
SELECT column_name, near(ratio, 1, 0.1) AS already_right FROM hyperbit_analyze('t', '{digit,id,digit}');
ALTER TABLE t ALTER id SET (n_distinct = -0.5);
SELECT hyperbit_forget('t');
TABLE options;
SELECT count(*), estimate_of('SELECT DISTINCT digit FROM t') FROM hyperbit_stats;
DROP TABLE t;
RESET default_statistics_target;

-- A rolled-back call leaves nothing.
CREATE TABLE t AS SELECT i AS a, i % 10 AS b, (i % 100)::varchar AS c FROM generate_series(1, 1000) AS i;
BEGIN;
SELECT count(*) FROM hyperbit_analyze('t');
ROLLBACK;
SELECT (SELECT count(*) FROM options), (SELECT count(*) FROM kept);

-- Sketches follow their columns through renaming, and go stale or go away with them.
SELECT count(*) FROM hyperbit_analyze('t');
ALTER TABLE t RENAME a TO swap;
ALTER TABLE t RENAME b TO a;
ALTER TABLE t RENAME swap TO b;
ALTER TABLE t ALTER c TYPE text;
ALTER TABLE t RENAME TO u;
TABLE kept;
ALTER TABLE u DROP a, ADD a integer;
ALTER TABLE u ALTER b TYPE oid;
TABLE kept;
SELECT count(*) FROM hyperbit_analyze('u');
UPDATE u SET a = 1 WHERE b::integer <= 100;
SELECT DISTINCT stale FROM hyperbit_stats;
DELETE FROM u WHERE b::integer > 800;
SELECT DISTINCT stale_reason FROM hyperbit_stats;
SELECT count(*) FROM hyperbit_analyze('u');
INSERT INTO u (b, c) SELECT b, c FROM u;
SELECT DISTINCT stale_reason FROM hyperbit_stats;
TRUNCATE u;
SELECT DISTINCT stale_reason FROM hyperbit_stats;
SELECT column_name, measured FROM hyperbit_analyze('u');
TABLE options;
DROP TABLE u;
SELECT count(*) FROM hyperbit_stats;

-- Partitions, nested and with columns in another order, are read once.
CREATE TABLE p (k integer, v integer) PARTITION BY RANGE (k);
CREATE TABLE p1 (v integer, k integer);
ALTER TABLE p ATTACH PARTITION p1 FOR VALUES FROM (0) TO (1000);
CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (1000) TO (9000) PARTITION BY RANGE (k);
CREATE TABLE p2a PARTITION OF p2 FOR VALUES FROM (1000) TO (3000);
CREATE TABLE p2b PARTITION OF p2 DEFAULT;
INSERT INTO p SELECT i, i % 20 + i / 1000 * 15 FROM generate_series(0, 2999) AS i;
BEGIN;
SELECT sum(seq_tup_read) AS read_before FROM pg_stat_xact_user_tables WHERE relname ~ '^p\d' \gset
SELECT column_name, measured FROM hyperbit_analyze('p', '{v}');
SELECT sum(seq_tup_read) - :read_before AS rows_read FROM pg_stat_xact_user_tables WHERE relname ~ '^p\d';
COMMIT;
TABLE options;
TABLE kept;
SELECT count(*) AS orphans_are_gone FROM hyperbit_catalog;
ALTER TABLE p DETACH PARTITION p1;
SELECT tablename, stale_reason FROM hyperbit_stats WHERE stale;
SELECT hyperbit_forget('p');
TABLE options;
DROP TABLE p, p1;

-- Inheritance, materialised views, temporary tables, and names that need quoting.
CREATE TABLE parent AS SELECT 1 AS x;
CREATE TABLE child () INHERITS (parent);
INSERT INTO child VALUES (2), (3);
CREATE MATERIALIZED VIEW frozen AS TABLE parent;
CREATE TEMP TABLE "odd""; DROP TABLE parent; --" AS SELECT 1 AS "select", 2 AS "a, b) %s 'é'";
SELECT sum(measured) FROM unnest(ARRAY['parent', 'frozen', '"odd""; DROP TABLE parent; --"']::regclass[]) AS t, hyperbit_analyze(t);
TABLE kept;
-- What a table no longer has is forgotten: its children, or a type that can be hashed.
DROP TABLE child CASCADE;
SELECT measured FROM hyperbit_analyze('parent');
SELECT inherited, stale FROM hyperbit_stats WHERE tablename = 'parent';
SELECT option FROM options WHERE relation = 'parent';
CREATE TABLE retyped AS SELECT 1 AS x;
SELECT measured FROM hyperbit_analyze('retyped');
ALTER TABLE retyped ALTER x TYPE json USING to_json(x);
SELECT measured FROM hyperbit_analyze('retyped');
SELECT attname FROM hyperbit_stats WHERE tablename = 'retyped' UNION ALL SELECT option FROM options WHERE relation = 'retyped';

CREATE TABLE no_columns ();
SELECT count(*) FROM hyperbit_analyze('no_columns');
SELECT count(*) FROM hyperbit_analyze('parent', '{}');

CREATE TABLE documents (body json);
SELECT error_of('SELECT ' || call) FROM unnest(ARRAY[
    $$hyperbit_analyze('kept')$$, $$hyperbit_forget('kept')$$, 'hyperbit_analyze(NULL)', 'hyperbit_analyze(1)',
    $$hyperbit_analyze('parent', '{y}')$$, $$hyperbit_analyze('parent', '{ctid}')$$, $$hyperbit_analyze('parent', '{NULL}')$$,
    $$hyperbit_analyze('documents', '{body}')$$, $$hyperbit_join_rows('parent', 'x', 'documents', 'body')$$
]) AS call;
BEGIN READ ONLY;
SELECT error_of($$SELECT hyperbit_analyze('parent')$$);
ROLLBACK;
