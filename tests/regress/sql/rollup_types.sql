-- ALTER TABLE … TYPE under a roll-up. The archive keeps every row and gets the same change, with no roll-up on it.
\i tests/regress/rollup_helpers.sql
SET timezone = 'UTC';
SET client_min_messages = warning;
CREATE DOMAIN positive AS bigint CHECK (VALUE >= 0);
CREATE TABLE original AS
SELECT timestamp '2026-01-01' + i * interval '10 min' AS ts, i % 3 AS site, i % 500 AS visitor, ('/' || i % 4)::varchar(5) AS page,
       (i % 7 / 2.0)::numeric(5, 1) AS price, (i % 5)::real AS weight, i AS serial
FROM generate_series(0, 1439) AS i;
-- Returns the change's error, or how many of the roll-up's rows differ from the archive's, and how the table is answered.
CREATE FUNCTION after(query text, change text, keep_history boolean DEFAULT true) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    error text;
BEGIN
    DROP TABLE IF EXISTS hits, archive CASCADE;
    CREATE TABLE hits AS TABLE original;
    CREATE TABLE archive AS TABLE original;
    ANALYZE hits;
    PERFORM hyperbit_create_rollup('r', query, keep_history);
    DELETE FROM hits WHERE serial < 500;
    DELETE FROM archive WHERE serial < 500 AND NOT keep_history;
    error := error_of('ALTER TABLE hits ' || change);
    IF error <> 'no error' THEN
        -- From release 16, a view's query has no table names before its columns.
        RETURN replace(split_part(error, ' [', 1), 'hits.page', '"page"');
    END IF;
    EXECUTE 'ALTER TABLE archive ' || change;
    WITH again AS (INSERT INTO hits SELECT * FROM hits WHERE serial % 10 = 0 RETURNING *) INSERT INTO archive TABLE again;
    RETURN concat_ws('; ', differences('r', replace(query, 'hits', 'archive')), answer_to(query), (SELECT problem FROM health));
END
$$;

\set query 'SELECT ts::date AS day, site, page, count(*), sum(visitor), avg(price), max(price), hyperbit_agg(visitor) FROM hits WHERE site NOT IN (7, 8) AND price < 3 GROUP BY 1, 2, 3'
SELECT change, after(:'query', change) FROM unnest(ARRAY[
    'ALTER site TYPE bigint', 'ALTER visitor TYPE bigint USING visitor::bigint', 'ALTER site TYPE smallint', 'ALTER site TYPE positive',
    'ALTER page TYPE varchar(10)', 'ALTER page TYPE text USING page', 'ALTER price TYPE numeric(9, 1)', 'ALTER price TYPE numeric(9, 3)',
    'ALTER price TYPE numeric', 'ALTER ts TYPE timestamp(6)', 'ALTER page TYPE varchar(9) USING page::varchar',
    'ALTER visitor TYPE numeric(9, 2)', 'ALTER site TYPE integer',
    'ALTER site TYPE bigint, ALTER visitor TYPE bigint, ADD note text, DROP weight',
    'ALTER visitor TYPE text', 'ALTER visitor TYPE bigint USING visitor + 1', 'ALTER visitor TYPE bigint USING site', 'ALTER page TYPE varchar(2)',
    'ALTER page TYPE char(5)', 'ALTER page TYPE text COLLATE "POSIX"', 'ALTER price TYPE numeric(5, 0)', 'ALTER ts TYPE timestamptz',
    'ALTER ts TYPE timestamp(0)', 'ALTER site TYPE bigint, DROP page', 'ALTER site TYPE bigint, DROP page, ADD page varchar(5)',
    'ALTER site TYPE nonesuch']) AS change;
SELECT error_of('ALTER TABLE hits ALTER visitor TYPE text');

-- An equal value may be hashed or computed with in another way.
CREATE FUNCTION overloaded(varchar) RETURNS integer IMMUTABLE RETURN 1;
CREATE FUNCTION overloaded(text) RETURNS integer IMMUTABLE RETURN 2;
SELECT columns, change, after(format('SELECT %s FROM hits GROUP BY 1', columns), 'ALTER ' || change)
FROM (VALUES ('site, pghll_agg(visitor)', 'visitor TYPE bigint'), ('site, pghll_agg(page)', 'page TYPE text'),
             ('site, datasketches_agg(visitor)', 'visitor TYPE bigint'), ('site, hyperbit_agg((visitor, page))', 'visitor TYPE bigint'),
             ('serial / 100 AS block, count(*)', 'serial TYPE bigint'), ('serial / 100 AS block, count(*)', 'serial TYPE numeric'),
             ('site::text, sum(site * visitor)', 'site TYPE bigint'), ('site::text, count(*)', 'site TYPE numeric(9, 2)'),
             ('site << 33 AS bits, count(*)', 'site TYPE bigint'), ('lower(page), min(page)', 'page TYPE text'),
             ('site, pghll_agg(price)', 'price TYPE numeric(9, 3)'), ('overloaded(page), count(*)', 'page TYPE text'),
             ('weight, hyperbit_agg(weight)', 'weight TYPE float8'), ('ts::date, sum(weight)', 'weight TYPE float8')) AS v (columns, change);
SELECT answers_queries AS trusts_rounded_sums FROM hyperbit_rollups;

-- Without history, any change will do that the query allows.
SELECT change, after(:'query', change, keep_history => false) FROM unnest(ARRAY[
    'ALTER visitor TYPE bigint USING visitor + 1', 'ALTER ts TYPE timestamptz', 'ALTER page TYPE char(5)', 'ALTER site TYPE bigint',
    'ALTER site TYPE text', 'ALTER visitor TYPE text']) AS change;

-- A value that only the history has must fit too.
CREATE TABLE counters (id integer);
SELECT hyperbit_create_rollup('ids', 'SELECT id, count(*) FROM counters GROUP BY 1');
INSERT INTO counters VALUES (100000);
TRUNCATE counters;
SELECT error_of('ALTER TABLE counters ALTER id TYPE smallint');
SELECT hyperbit_drop_rollup('ids');
SELECT hyperbit_create_rollup('ids', 'SELECT id / 1000 AS thousand, count(*) FROM counters GROUP BY 1');
INSERT INTO counters VALUES (100000);
TRUNCATE counters;
SELECT error_of('ALTER TABLE counters ALTER id TYPE smallint');

-- The query's constants stay as they are, however the session writes them. So does a roll-up when the command drops the only other.
DROP TABLE hits CASCADE;
SELECT hyperbit_drop_rollup('ids');
CREATE TABLE readings (ts timestamptz, value float8, a integer, b integer);
SELECT hyperbit_create_rollup('of_a', $$SELECT a, count(*) FROM readings WHERE ts >= '2026-01-01Z' AND value > '0.12339' GROUP BY 1$$);
SELECT hyperbit_create_rollup('of_b', 'SELECT count(b) FROM readings');
BEGIN;
SET LOCAL datestyle = SQL;
SET LOCAL timezone = 'Asia/Kolkata';
SET LOCAL extra_float_digits = -13;
ALTER TABLE readings ALTER a TYPE bigint, DROP b CASCADE;
COMMIT;
INSERT INTO readings VALUES ('2026-01-01Z', 1, 1), ('2026-01-02Z', 0.1233, 2);
TABLE of_a;
DROP TABLE readings CASCADE;
SELECT hyperbit_create_rollup('ids', 'SELECT count(id) FROM counters');

-- Partitions, several roll-ups, renamed columns, grants and marks come through, as the table's owner.
CREATE ROLE regress_migrator;
GRANT CREATE ON SCHEMA public TO regress_migrator;
SET ROLE regress_migrator;
CREATE TABLE log (day date, who integer) PARTITION BY RANGE (day);
CREATE TABLE early PARTITION OF log FOR VALUES FROM (MINVALUE) TO ('2026-01-03');
CREATE TABLE late PARTITION OF log DEFAULT;
INSERT INTO log SELECT date '2026-01-01' + i % 4, i % 2 FROM generate_series(1, 400) AS i;
SELECT count(hyperbit_create_rollup('of_' || t, 'SELECT day, who, count(*) FROM ' || t || ' GROUP BY 1, 2')) FROM unnest('{log,late}'::text[]) AS t;
ALTER VIEW of_log RENAME count TO n;
GRANT SELECT ON of_log TO PUBLIC;
ALTER TABLE log DETACH PARTITION early;
DELETE FROM late WHERE day = '2026-01-03';
CREATE VIEW dependent AS SELECT n FROM of_log;
ALTER TABLE log ALTER who TYPE bigint;
DROP VIEW dependent;
ALTER TABLE log ALTER who TYPE bigint;
ALTER TABLE early ALTER who TYPE bigint;
ALTER TABLE log ATTACH PARTITION early FOR VALUES FROM (MINVALUE) TO ('2026-01-03');
INSERT INTO log VALUES ('2026-01-04', 5000000000);
SELECT * FROM of_log ORDER BY 1, 2;
SELECT rollup, deleted_rows, problem, has_table_privilege('pg_monitor', rollup, 'SELECT') AS is_public FROM hyperbit_rollups ORDER BY rollup::text;
-- Somebody else's command is refused before it locks or changes anything.
SELECT error_of('ALTER TABLE counters ALTER id TYPE bigint');
RESET ROLE;

-- A command that fails leaves the roll-up as it was.
ALTER TABLE log ALTER who TYPE integer;
INSERT INTO log VALUES ('2026-01-04', 5000000000);
ALTER TABLE log ADD note text;
SELECT max(who), sum(n) FROM of_log;
DROP OWNED BY regress_migrator CASCADE;
DROP ROLE regress_migrator;
