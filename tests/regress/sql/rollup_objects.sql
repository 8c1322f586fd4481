\i tests/regress/rollup_helpers.sql
CREATE TABLE hits (id integer, day date, visitor integer, note text) PARTITION BY RANGE (day);
CREATE TABLE january PARTITION OF hits FOR VALUES FROM ('2026-01-01') TO ('2026-02-01');
ALTER TABLE hits ADD PRIMARY KEY (id, day);
CREATE TABLE marks (id integer, day date, FOREIGN KEY (id, day) REFERENCES hits ON UPDATE CASCADE);
CREATE FUNCTION rows_of(month integer, first integer) RETURNS TABLE (id integer, day date, visitor integer) LANGUAGE sql
AS $$SELECT i, make_date(2026, month, 1 + i % 28), i FROM generate_series(first, first + 999) AS i$$;
\set create 'SELECT hyperbit_create_rollup(''daily'', ''SELECT day, hyperbit_agg(visitor) AS seen, count(*) AS n FROM hits GROUP BY 1'')'
:create;

-- Partitions that are created or attached later, and writes straight into them.
CREATE TABLE february PARTITION OF hits FOR VALUES FROM ('2026-02-01') TO ('2026-03-01');
CREATE TABLE spring (note text, visitor integer, day date NOT NULL, id integer NOT NULL) PARTITION BY HASH (id);
CREATE TABLE spring0 PARTITION OF spring FOR VALUES WITH (MODULUS 1, REMAINDER 0);
INSERT INTO spring (id, day, visitor) SELECT * FROM rows_of(3, 1);
ALTER TABLE hits ATTACH PARTITION spring FOR VALUES FROM ('2026-03-01') TO ('2026-06-01');
INSERT INTO hits SELECT * FROM rows_of(1, 1) UNION ALL SELECT * FROM rows_of(4, 1);
INSERT INTO february SELECT * FROM rows_of(2, 1);
INSERT INTO spring0 (id, day, visitor) SELECT * FROM rows_of(5, 1);
CREATE TABLE later PARTITION OF hits FOR VALUES FROM ('2026-08-01') TO (MAXVALUE) PARTITION BY RANGE (day);
CREATE TABLE august AS SELECT id, day, visitor, '' AS note FROM rows_of(8, 1);
ALTER TABLE august ALTER id SET NOT NULL, ALTER day SET NOT NULL;
ALTER TABLE later ATTACH PARTITION august DEFAULT;
TABLE wrong;

-- A partition that comes back brings only the rows that it has gained.
ALTER TABLE hits DETACH PARTITION february;
INSERT INTO february SELECT * FROM rows_of(2, 2001);
SELECT sum(n) FROM daily;
ALTER TABLE hits ATTACH PARTITION february FOR VALUES FROM ('2026-02-01') TO ('2026-03-01');
BEGIN;
INSERT INTO hits SELECT * FROM rows_of(3, 3001);
SAVEPOINT s;
INSERT INTO hits SELECT * FROM rows_of(3, 4001);
RELEASE s;
ALTER TABLE hits DETACH PARTITION spring;
INSERT INTO spring (id, day, visitor) SELECT * FROM rows_of(3, 5001);
ALTER TABLE hits ATTACH PARTITION spring FOR VALUES FROM ('2026-03-01') TO ('2026-07-01');
COMMIT;
ALTER TABLE hits DETACH PARTITION february CONCURRENTLY;
ALTER TABLE hits ATTACH PARTITION february FOR VALUES FROM ('2026-02-01') TO ('2026-03-01');
TABLE wrong;

-- A row that moves to another partition has been updated.
INSERT INTO marks SELECT id, day FROM january WHERE id < 50;
UPDATE hits SET day = '2026-06-01' WHERE day < '2026-01-05';
SELECT (SELECT count(*) FROM (SELECT day, n FROM daily EXCEPT SELECT day, n FROM daily_source) AS d) AS wrong, updated_rows, deleted_rows
FROM hyperbit_rollups;
DROP TABLE marks;

-- A rebuild reads only the partitions that its condition allows.
BEGIN;
CREATE TEMPORARY TABLE scans ON COMMIT DROP AS SELECT relname, seq_scan AS before FROM pg_stat_xact_user_tables;
SELECT hyperbit_rebuild_rollup('daily', $$day < '2026-02-01'$$);
SELECT relname FROM pg_stat_xact_user_tables JOIN scans USING (relname) WHERE seq_scan > before AND relname <> 'daily_parts';
COMMIT;
TABLE wrong;
DROP TABLE february;
SELECT sum(n) FROM daily;

-- Names can change, and what would break it is refused.
ALTER TABLE hits RENAME TO visits;
ALTER TABLE visits RENAME visitor TO person;
ALTER TABLE visits DROP note, ADD more text;
CREATE SCHEMA elsewhere;
ALTER VIEW daily RENAME TO days;
ALTER VIEW days RENAME n TO total;
ALTER VIEW days SET SCHEMA elsewhere;
INSERT INTO visits SELECT * FROM rows_of(6, 7001);
SELECT hyperbit_rebuild_rollup('elsewhere.days', 'day IS NOT NULL');
SELECT rollup, relation, query ~ 'person' AS is_renamed, (TABLE wrong) FROM hyperbit_rollups;
CREATE FOREIGN DATA WRAPPER nowhere;
CREATE SERVER nowhere FOREIGN DATA WRAPPER nowhere;
CREATE TABLE plain (x integer, y integer);
CREATE TABLE parent (x integer) PARTITION BY LIST (x);
SELECT count(hyperbit_create_rollup('of_' || t, 'SELECT count(x) FROM ' || t)) FROM unnest('{plain,parent}'::text[]) AS t;
SELECT statement, left(error_of(statement), 100) FROM unnest(ARRAY[
    'ALTER TABLE visits DROP person', 'ALTER TABLE visits ALTER person TYPE text', 'DROP TABLE visits',
    'DROP VIEW elsewhere.days', 'DROP VIEW daily_source', 'DROP TABLE daily_parts',
    'CREATE OR REPLACE VIEW of_plain_source AS SELECT count(y) FROM plain', 'CREATE TABLE child () INHERITS (plain)',
    'CREATE FOREIGN TABLE far PARTITION OF parent DEFAULT SERVER nowhere'
]) AS statement;
ALTER TABLE plain DISABLE TRIGGER USER;
SELECT rollup, is_maintained FROM hyperbit_rollups ORDER BY 1;
SELECT count(hyperbit_drop_rollup(rollup)) FROM hyperbit_rollups;

-- However it goes, nothing is left. Nor is anything of one that is refused.
ALTER TABLE visits RENAME TO hits;
ALTER TABLE hits RENAME person TO visitor;
CREATE TABLE child () INHERITS (plain);
CREATE FOREIGN TABLE far PARTITION OF parent DEFAULT SERVER nowhere;
CREATE TEMPORARY TABLE brief (x integer);
CREATE FUNCTION unsure(integer) RETURNS integer LANGUAGE sql STABLE RETURN 1;
TABLE objects \gset
:create;
SET client_min_messages = warning;
DROP VIEW daily CASCADE;
SELECT objects - :objects AS left_behind FROM objects;
SELECT query, error_of(format('SELECT hyperbit_create_rollup(%L, %L)', 'r', query)) FROM unnest(ARRAY[
    'SELECT count(*) FROM hits JOIN plain ON x = id', 'SELECT DISTINCT day FROM hits', 'SELECT day FROM hits',
    'SELECT day FROM hits GROUP BY 1 HAVING count(*) > 1', 'SELECT day FROM hits GROUP BY ROLLUP (day)',
    'SELECT day FROM hits GROUP BY 1 ORDER BY 1', 'SELECT count(*) FROM hits WHERE id IN (SELECT 1)',
    'SELECT count(*) FROM (TABLE hits) AS h', 'SELECT count(*) FROM ONLY hits', 'SELECT count(*)',
    'SELECT count(*) FROM hits WHERE day < now()', 'SELECT current_date - day FROM hits GROUP BY 1',
    'SELECT sum(random()) FROM hits', 'SELECT sum(unsure(id)) FROM hits', $$SELECT to_char(max(day), 'Dy') FROM hits$$,
    'SELECT count(DISTINCT id) FROM hits', 'SELECT stddev(id) FROM hits', 'SELECT hyperbit_stream_count(id) FROM hits',
    'SELECT hyperbit_agg(id, visitor) FROM hits', 'SELECT hyperbit_agg(id, 99) FROM hits', 'SELECT hyperbit_agg(hits) FROM hits',
    'SELECT count(*), count(id) FROM hits', 'SELECT sum(1 / (id - 7500)) FROM hits', 'SELECT count(*) FROM hits WHERE id = $1',
    'SELECT count(*) FROM far', 'SELECT count(*) FROM parent', 'SELECT count(*) FROM plain', 'SELECT count(*) FROM brief',
    'SELECT count(*) FROM wrong', 'SELECT count(*) FROM pg_class', 'SELECT count(*) INTO t FROM hits', 'DELETE FROM hits',
    'SELECT count(*) FROM hits; DROP TABLE hits', NULL
]) AS query;
SELECT name, error_of(format('SELECT hyperbit_create_rollup(%L, %L)', name, 'SELECT count(*) FROM hits'))
FROM unnest(ARRAY['hits', 'pg_temp.r', 'missing.r', 'r; DROP TABLE hits', '', NULL]) AS name;
SELECT error_of($$SELECT hyperbit_drop_rollup('hits')$$), objects - :objects AS left_behind FROM objects;
:create;
DROP TABLE hits CASCADE;
SELECT count(*) FROM pg_class WHERE relname LIKE 'daily%';

-- A partition that is detached under savepoints, and written to after one of them.
CREATE TABLE nested (k integer) PARTITION BY LIST (k);
CREATE TABLE nested1 PARTITION OF nested DEFAULT;
SELECT hyperbit_create_rollup('of_nested', 'SELECT k, count(*) FROM nested GROUP BY k');
BEGIN;
SAVEPOINT a;
INSERT INTO nested VALUES (1);
SAVEPOINT b;
ALTER TABLE nested DETACH PARTITION nested1;
RELEASE b;
INSERT INTO nested1 VALUES (2);
COMMIT;
ALTER TABLE nested ATTACH PARTITION nested1 DEFAULT;
SELECT * FROM of_nested ORDER BY k;

-- Another table's trigger can't have its rows counted.
CREATE TABLE other (k integer) PARTITION BY LIST (k);
CREATE TABLE other1 AS SELECT 3 AS k;
CREATE TRIGGER posing AFTER INSERT ON other FOR EACH ROW WHEN ('of_nested'::regclass IS NULL)
    EXECUTE FUNCTION hyperbit_internal.flush_rollups();
ALTER TABLE other ATTACH PARTITION other1 DEFAULT;
SELECT differences('of_nested');

-- These would break it.
WITH added AS (INSERT INTO nested VALUES (4) RETURNING 1)
SELECT hyperbit_rebuild_rollup('of_nested', 'true') FROM added;
ALTER TABLE of_nested_parts DROP COLUMN deleted_rows;

-- The parts become durable with their table, which a new schema can't slip a child under. A key may be long.
CREATE UNLOGGED TABLE fleeting (k numeric);
SELECT hyperbit_create_rollup('of_fleeting', 'SELECT k, count(*) FROM fleeting GROUP BY k');
INSERT INTO fleeting VALUES (7::numeric ^ 12000);
SELECT relpersistence FROM pg_class WHERE oid = 'of_fleeting_parts'::regclass;
ALTER TABLE fleeting SET LOGGED;
SELECT relpersistence, differences('of_fleeting') FROM pg_class WHERE oid = 'of_fleeting_parts'::regclass;
CREATE SCHEMA regress_heirs CREATE TABLE heir () INHERITS (public.fleeting);

-- A former owner doesn't keep the roll-up.
CREATE ROLE regress_seller;
ALTER TABLE fleeting OWNER TO regress_seller;
ALTER VIEW of_fleeting OWNER TO regress_seller;
ALTER TABLE fleeting OWNER TO CURRENT_USER;
DROP ROLE regress_seller;

-- What follows from a key is no key of its own, but a rebuild can name it. A primary key doesn't stand for one.
CREATE TABLE amounts (id integer PRIMARY KEY, k numeric);
SELECT hyperbit_create_rollup('of_amounts', 'SELECT k, k AS again, length(k::text) > 2 AS is_long, -k AS debt, count(*) FROM amounts GROUP BY 1, 2');
INSERT INTO amounts VALUES (1, 1), (2, 1.00), (3, 2), (4, 3);
DELETE FROM amounts WHERE k > 1;
SELECT hyperbit_rebuild_rollup('of_amounts', 'debt = -2');
SELECT k::integer, count FROM of_amounts ORDER BY 1;
SELECT hyperbit_create_rollup('refused', 'SELECT id, k, count(*) FROM amounts GROUP BY id');
