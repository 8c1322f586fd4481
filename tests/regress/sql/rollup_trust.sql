\i tests/regress/rollup_helpers.sql
SET timezone = 'UTC';
CREATE TABLE hits (ts timestamptz, site text, visitor integer, share float8, note text);
CREATE FUNCTION hits_on(day integer, first integer, count integer) RETURNS SETOF hits LANGUAGE sql AS $$
    SELECT timestamptz '2026-01-01' + (day - 1) * interval '1 day' + i % 1000 * interval '1 minute', 'site ' || i % 2, i, i / 7.0, ''
    FROM generate_series(first, first + count - 1) AS i $$;
INSERT INTO hits SELECT h.* FROM generate_series(1, 5) AS day, hits_on(day, 1, 100) AS h;
SELECT hyperbit_create_rollup('daily', $$
    SELECT ts::date AS day, site, count(*) AS n, sum(visitor), avg(share), max(visitor), hyperbit_agg(visitor) AS seen
    FROM hits GROUP BY 1, 2 $$);
SELECT hyperbit_check_rollup('daily'), * FROM health;

-- A pause of the triggers is remembered until a check shows that nothing was missed.
ALTER TABLE hits DISABLE TRIGGER USER;
SELECT hyperbit_check_rollup('daily');
TABLE health;
ALTER TABLE hits ENABLE TRIGGER USER;
TABLE health;
SELECT DISTINCT tgenabled FROM pg_trigger WHERE tgrelid = 'hits'::regclass;
CALL hyperbit_refresh();
TABLE health;

-- A check finds a missed insert and a missed update, and changes no row. A rebuild of those days mends them.
ALTER TABLE hits DISABLE TRIGGER ALL;
INSERT INTO hits SELECT * FROM hits_on(2, 101, 1);
UPDATE hits SET visitor = 4 WHERE visitor = 2 AND ts::date = '2026-01-04';
ALTER TABLE hits ENABLE TRIGGER ALL;
CREATE TABLE before AS TABLE daily;
SELECT hyperbit_check_rollup('daily'), (SELECT count(*) FROM (TABLE daily EXCEPT TABLE before) AS d) AS changed;
SELECT hyperbit_rebuild_rollup('daily', $$day = '2026-01-02'$$);
TABLE health;
SELECT hyperbit_rebuild_rollup('daily', $$day IN ('2026-01-04', '2026-01-05')$$);
TABLE health;

-- So are a replica's rows, and a rebuild can follow them in one transaction.
BEGIN;
SET LOCAL session_replication_role = replica;
INSERT INTO hits SELECT * FROM hits_on(6, 1, 10);
SET LOCAL session_replication_role = origin;
TABLE health;
SELECT hyperbit_rebuild_rollup('daily', $$day > '2026-01-05'$$);
TABLE health;
COMMIT;

-- Pruning and updating are no problem, though their groups differ. An update of another column is not even counted.
DELETE FROM hits WHERE ts < '2026-01-02 00:30';
UPDATE hits SET visitor = 0 WHERE visitor = 100 AND ts::date = '2026-01-03';
UPDATE hits SET note = 'seen';
SELECT hyperbit_check_rollup('daily');
SELECT is_maintained, problem, updated_rows, deleted_rows FROM hyperbit_rollups;
SELECT hyperbit_rebuild_rollup('daily', $$day = '2026-01-03'$$);
SELECT updated_rows, deleted_rows FROM hyperbit_rollups;

-- But no check can show that a partly pruned group has missed nothing.
ALTER TABLE hits DISABLE TRIGGER USER;
INSERT INTO hits SELECT * FROM hits_on(2, 1, 1);
ALTER TABLE hits ENABLE TRIGGER USER;
CALL hyperbit_refresh();
TABLE health;

-- A rebuild says how much history it takes.
SELECT hyperbit_rebuild_rollup('daily', $$day = '2026-01-02' AND site = 'site 0'$$);
SELECT hyperbit_rebuild_rollup('daily', 'true');
SELECT hyperbit_check_rollup('daily'), * FROM health;

-- Nor does pruning make a check forget the rows that it has found missing.
SELECT hyperbit_create_rollup('counts', 'SELECT ts::date AS day, count(*) FROM hits GROUP BY 1');
SET session_replication_role = replica;
INSERT INTO hits SELECT * FROM hits_on(6, 11, 2);
RESET session_replication_role;
SELECT hyperbit_check_rollup('counts');
DELETE FROM hits WHERE ts >= '2026-01-06';
SELECT hyperbit_check_rollup('counts'), (SELECT problem FROM health WHERE rollup = 'counts'::regclass);
SET client_min_messages = error;
SELECT count(hyperbit_rebuild_rollup(rollup, 'true')) FROM hyperbit_rollups;
RESET client_min_messages;

-- An update of a row that was missed leaves its old group with fewer than no rows, which the view hides.
ALTER TABLE hits DISABLE TRIGGER USER;
INSERT INTO hits SELECT * FROM hits_on(9, 1, 1);
ALTER TABLE hits ENABLE TRIGGER USER;
UPDATE hits SET ts = '2026-01-10' WHERE ts >= '2026-01-09';
SELECT differences('counts'), hyperbit_check_rollup('counts');
SELECT hyperbit_rebuild_rollup('daily', 'true'), hyperbit_drop_rollup('counts');

-- SQL on the parts, a dropped trigger and a replaced function are noticed too.
DELETE FROM daily_parts WHERE key1 = '2026-01-05';
TABLE health;
SELECT hyperbit_check_rollup('daily');
SELECT hyperbit_rebuild_rollup('daily', 'true');
SELECT format('DROP TRIGGER %I ON hits', min(tgname)) AS drop FROM pg_trigger WHERE tgrelid = 'hits'::regclass \gset
:drop;
TABLE health;
SELECT hyperbit_rebuild_rollup('daily', 'true');
CREATE FUNCTION band(integer) RETURNS integer IMMUTABLE LANGUAGE sql AS 'SELECT $1 / 50';
SELECT hyperbit_create_rollup('bands', 'SELECT band(visitor), count(*) FROM hits GROUP BY 1');
CREATE OR REPLACE FUNCTION band(integer) RETURNS integer IMMUTABLE LANGUAGE sql AS 'SELECT $1 / 60';
TABLE health;
CALL hyperbit_refresh();
TABLE health;
SELECT count(hyperbit_drop_rollup(rollup)) FROM hyperbit_rollups;

-- A partition that comes back brings what it has gained, whatever has been done to its rows meanwhile.
CREATE TABLE log (LIKE hits) PARTITION BY RANGE (ts);
CREATE TABLE log1 PARTITION OF log FOR VALUES FROM ('2026-01-01') TO ('2026-01-03');
CREATE TABLE log2 PARTITION OF log FOR VALUES FROM ('2026-01-03') TO ('2026-01-05');
CREATE TABLE log3 PARTITION OF log FOR VALUES FROM ('2026-01-05') TO ('2026-01-07');
INSERT INTO log SELECT h.* FROM generate_series(1, 6) AS day, hits_on(day, 1, 100) AS h;
SELECT hyperbit_create_rollup('days', 'SELECT ts::date AS day, count(*) AS n, sum(visitor), hyperbit_agg(visitor) FROM log GROUP BY 1');
SELECT hyperbit_create_rollup('total', 'SELECT count(*) AS n FROM log');
\set attach 'ALTER TABLE log ATTACH PARTITION log2 FOR VALUES FROM (''2026-01-03'') TO (''2026-01-05'')'
SET client_min_messages = warning;
BEGIN;
INSERT INTO log SELECT * FROM hits_on(3, 101, 1);
ALTER TABLE log DETACH PARTITION log2;
INSERT INTO log2 SELECT * FROM hits_on(3, 102, 1);
COMMIT;
BEGIN;
DELETE FROM log2;
ROLLBACK;
UPDATE log2 SET note = 'seen';
:attach;
SELECT (TABLE wrong), * FROM health;

-- Rows that have changed their group meanwhile can't be told from some pruned ones and some new ones.
BEGIN;
ALTER TABLE log DETACH PARTITION log2;
UPDATE log2 SET ts = ts + interval '1 day' WHERE ts < '2026-01-04' AND visitor < 5;
:attach;
TABLE health;
ROLLBACK;

-- Where its groups have pruned rows too, the roll-up says that it can't be sure.
DROP TABLE log1;
ALTER TABLE log DETACH PARTITION log2;
INSERT INTO log2 SELECT * FROM hits_on(4, 101, 5);
:attach;
CALL hyperbit_refresh();
SELECT sum(n) FROM days;
TABLE health;
-- Its owner may know better.
SELECT hyperbit_accept_rollup('total'), hyperbit_check_rollup('total');
TABLE health;
SELECT hyperbit_drop_rollup('total');

-- Likewise for an archive of rows that it has counted before.
CREATE TABLE archive AS SELECT * FROM hits_on(1, 1, 100);
ALTER TABLE log ATTACH PARTITION archive FOR VALUES FROM ('2026-01-01') TO ('2026-01-02');
TABLE health;
SELECT hyperbit_rebuild_rollup('days', $$day = '2026-01-01'$$);
SELECT n, (SELECT problem FROM health) FROM days WHERE day <= '2026-01-02' ORDER BY day;
SELECT hyperbit_drop_rollup('days');

-- A rebuild reads a range of the time column. It must find every row of its groups, also where the clocks go back.
SET timezone = 'America/St_Johns';
CREATE TABLE ticks AS
SELECT timestamptz '2010-11-06 12:00Z' + i * interval '20 seconds' AS ts FROM generate_series(0, 8000) AS i
UNION ALL SELECT timestamptz '2010-07-01 00:00Z' + i * interval '10 minutes' FROM generate_series(0, 1000) AS i
UNION ALL VALUES (timestamptz 'infinity'), ('-infinity'), (NULL);
CREATE INDEX ON ticks (ts);
ANALYZE ticks;
CREATE FUNCTION mistakes(key text, condition text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    result bigint;
BEGIN
    PERFORM hyperbit_create_rollup('r', format('SELECT %s AS k, count(*) AS n FROM ticks GROUP BY 1', key));
    UPDATE r_parts SET state1 = 0;
    PERFORM hyperbit_rebuild_rollup('r', condition);
    EXECUTE format('SELECT count(*) FROM ((%1$s EXCEPT TABLE r) UNION ALL (TABLE r EXCEPT %1$s)) AS d',
                   format('SELECT k, CASE WHEN %s THEN n ELSE 0 END FROM r_source', condition)) INTO result;
    PERFORM hyperbit_drop_rollup('r');
    RETURN result;
END
$$;
SELECT key, sum(mistakes(key, condition))
FROM unnest(ARRAY['ts::date', $$date_trunc('hour', ts)$$, $$date_trunc('minute', ts AT TIME ZONE 'America/St_Johns')$$]) AS key,
     unnest(ARRAY[$$k = '2010-11-07'$$, $$k < '2010-11-07'$$, $$k = '2010-11-06 23:59'$$, $$k <= '2010-07-02'$$, $$k > '2010-07-03'$$,
                  $$NOT k BETWEEN '2010-07-02' AND '2010-11-06'$$, $$k IS NULL OR k = 'infinity'$$, $$k = '-infinity'$$, 'false']) AS condition
GROUP BY key ORDER BY key;
-- Some builds of the zone data give St John's two boundaries close together, and then a rebuild reads days around.
SET timezone = 'America/Chicago';
SELECT hyperbit_create_rollup('hours', $$SELECT date_trunc('hour', ts) AS hour, count(*) FROM ticks GROUP BY 1$$);
BEGIN;
SELECT seq_tup_read + idx_tup_fetch AS read FROM pg_stat_xact_user_tables WHERE relname = 'ticks' \gset
SELECT hyperbit_rebuild_rollup('hours', $$hour = '2010-07-03 10:00'$$);
SELECT seq_tup_read + idx_tup_fetch - :read < 10 AS reads_one_hour FROM pg_stat_xact_user_tables WHERE relname = 'ticks';
COMMIT;
SELECT hyperbit_drop_rollup('hours');

-- A changed function or enum can leave groups that the query no longer gives. They are not taken for history.
CREATE TYPE stage AS ENUM ('new', 'paid');
CREATE TABLE orders AS SELECT 'new'::stage AS stage, i FROM generate_series(1, 100) AS i;
CREATE FUNCTION counts(integer) RETURNS boolean IMMUTABLE RETURN $1 > 0;
SELECT hyperbit_create_rollup('by_parity', 'SELECT i % 2, count(*) FROM orders WHERE counts(i) GROUP BY 1'),
       hyperbit_create_rollup('by_label', 'SELECT stage::text, count(*) FROM orders GROUP BY 1'),
       hyperbit_create_rollup('by_stage', 'SELECT stage, count(*) FROM orders GROUP BY 1');
ALTER TYPE stage ADD VALUE 'sent';
TABLE health;
CREATE OR REPLACE FUNCTION counts(integer) RETURNS boolean IMMUTABLE RETURN $1 % 2 = 0;
ALTER TYPE stage RENAME VALUE 'new' TO 'open';
CALL hyperbit_refresh();
TABLE health;
SELECT hyperbit_rebuild_rollup('by_parity', 'true'), hyperbit_rebuild_rollup('by_label', 'true');
TABLE health;
