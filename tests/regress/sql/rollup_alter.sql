-- Giving a roll-up a new query. The archive keeps every row, and so shows what the history should be.
\i tests/regress/rollup_helpers.sql
SET timezone = 'UTC';
CREATE TABLE archive AS
SELECT timestamptz '2026-01-01' + i * interval '1 min' AS ts, i % 3 AS site, i % 5000 AS visitor, 'g' || i % 2 AS gadget,
       (i % 7)::numeric(5, 1) AS price, nullif(i % 11, 0) AS ms
FROM generate_series(0, 14399) AS i;
CREATE TABLE hits (LIKE archive);
-- Makes the roll-up r, whose history ends at noon on the fourth day.
CREATE PROCEDURE begin_with(query text) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM hyperbit_drop_rollup(to_regclass('r'));
    TRUNCATE hits;
    INSERT INTO hits TABLE archive;
    ANALYZE hits;
    PERFORM hyperbit_create_rollup('r', query);
    DELETE FROM hits WHERE ts < '2026-01-04 12:00';
END
$$;
-- Alters one query into another, and counts the rows that differ from the new query of the archive.
CREATE FUNCTION carried(old text, new text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    error text;
BEGIN
    CALL begin_with('SELECT ' || old);
    error := error_of(format('SELECT hyperbit_alter_rollup(''r'', %L)', 'SELECT ' || new));
    IF error <> 'no error' THEN
        RETURN split_part(error, ' [', 1);
    END IF;
    PERFORM hyperbit_check_rollup('r');
    RETURN concat_ws(' ', differences('r', 'SELECT ' || replace(new, 'hits', 'archive')), (SELECT problem FROM health));
END
$$;

-- Whatever the old columns determine comes out as if no row had been pruned.
SELECT new, carried($$ts::date AS day, site, count(*) AS n, sum(price) AS total, avg(ms), min(ms), max(gadget),
                      hyperbit_agg(visitor, 12) AS visitors, hyperbit_agg(visitor) FILTER (WHERE ts >= '2026-01-03') AS late
                      FROM hits GROUP BY 1, 2$$, new)
FROM unnest(ARRAY[
    'site, ts::date AS day, max(gadget), count(*) AS n FROM hits GROUP BY 1, 2',
    'ts::date AS day, count(*) AS n, sum(price) AS total, avg(ms), min(ms), hyperbit_agg(visitor, 12) AS visitors FROM hits GROUP BY 1',
    'count(*) AS n, hyperbit_agg(visitor, 8) AS visitors FROM hits',
    'site, approx_count_distinct(visitor, 10) AS visitors FROM hits GROUP BY 1',
    'site::bigint, sum(price::numeric) AS total, avg(ms::bigint), hyperbit_agg(visitor::bigint, 12) AS visitors FROM hits GROUP BY 1',
    'ts::date AS renamed, count(*) AS hits_, sum(price) / count(*) AS mean FROM hits GROUP BY 1',
    $$date_trunc('week', ts) AS week, site % 2 AS parity, count(*) AS n FROM hits GROUP BY 1, 2$$,
    $$date_trunc('day', ts) AS day, hyperbit_agg(visitor) FILTER (WHERE ts >= '2026-01-03') AS late FROM hits GROUP BY 1$$
]) AS new \gx
SELECT carried($$date_trunc('hour', ts) AS period, count(*) FROM hits GROUP BY 1$$,
               $$date_trunc('day', ts, 'Asia/Tokyo') AS period, count(*) FROM hits GROUP BY 1$$);

-- What they don't is refused, by the column's name.
SELECT new, carried($$date_trunc('hour', ts) AS hour, site, count(*) AS n, sum(price) AS total, hyperbit_agg(visitor, 12) AS visitors,
                      pghll_agg(visitor) AS theirs FROM hits GROUP BY 1, 2$$, new || ' FROM hits GROUP BY 1')
FROM unnest(ARRAY[
    'site, hyperbit_agg(visitor, 14) AS visitors', 'site, hyperbit_agg(visitor::text, 12) AS visitors',
    'site, pghll_agg(visitor) AS visitors', 'site, pghll_agg(visitor::bigint) AS theirs', 'site, avg(price) AS total',
    'site, sum(price::float8) AS total', 'site, sum(price) / count(ms) AS total', 'gadget AS site', 'ms AS n', 'gadget, min(site) AS site',
    $$date_trunc('day', ts, 'Asia/Kolkata') AS day$$
]) AS new;
SELECT differences('r', replace((SELECT rtrim(query, ';') FROM hyperbit_rollups), 'hits', 'archive'));
-- Without history, nothing is.
SELECT hyperbit_rebuild_rollup('r', 'true');
SELECT hyperbit_alter_rollup('r', 'SELECT gadget AS site, hyperbit_agg(visitor::text, 14) AS visitors FROM hits GROUP BY 1'), (TABLE wrong);

-- A new aggregate is NULL in any group that has lost rows, and a new key for the rows that are lost.
CALL begin_with('SELECT ts::date AS day, count(*) AS n FROM hits GROUP BY 1');
SELECT hyperbit_alter_rollup('r', $$
    SELECT ts::date AS day, count(*) AS n, count(ms), sum(ms), avg(price), max(ms), approx_count_distinct(site) AS sites,
           hyperbit_agg(site) FILTER (WHERE ms < 0) AS nobody
    FROM hits GROUP BY 1$$);
SELECT day, n, count, sum, round(avg, 2), max, sites, cardinality(nobody) FROM r WHERE day BETWEEN '2026-01-03' AND '2026-01-05' ORDER BY 1;
SELECT hyperbit_check_rollup('r');
TABLE health;
SELECT answer_to('SELECT ts::date, count(*), sum(ms), approx_count_distinct(site) FROM hits GROUP BY 1');
SELECT hyperbit_alter_rollup('r', 'SELECT ts::date AS day, gadget, count(*) AS n, count(ms) FROM hits GROUP BY 1, 2');
UPDATE hits SET gadget = 'g0' WHERE ts = '2026-01-04 12:01';
INSERT INTO hits VALUES ('2026-01-05', 0, 0, 'g0', 0, 1);
SELECT * FROM r WHERE day BETWEEN '2026-01-03' AND '2026-01-05' ORDER BY 1, 2;
SELECT answer_to('SELECT ts::date, gadget, count(*), count(ms) FROM hits GROUP BY 1, 2');
SELECT hyperbit_alter_rollup('r', 'SELECT count(*) AS n, count(ms) FROM hits WHERE site < 9');
TABLE r;
-- Taking rows out of an aggregate that has not counted them leaves it NULL.
UPDATE hits SET ms = NULL WHERE ts = '2026-01-09';
TABLE r;
INSERT INTO hits VALUES ('2026-01-05', 0, 0, 'g0', 0, 1), ('2026-01-05', 0, 0, 'g0', 0, 1);
SELECT hyperbit_alter_rollup('r', 'SELECT count(*) AS n, count(ms), gadget FROM hits WHERE site < 9 GROUP BY 3');
SELECT * FROM r WHERE gadget IS NULL;
-- History can't be told from the rows in a group that lacks some.
DELETE FROM r;
INSERT INTO r VALUES (1, 1, 'g0');
SELECT hyperbit_alter_rollup('r', 'SELECT count(*) AS n FROM hits');

-- A column can take the place of another. The roll-up keeps its time zone, whatever the session's.
CALL begin_with('SELECT ts::date AS day, sum(ms) FROM hits GROUP BY 1');
BEGIN;
ALTER TABLE hits ADD wide bigint;
UPDATE hits SET wide = ms;
SET LOCAL timezone = 'Asia/Tokyo';
SELECT hyperbit_alter_rollup('r', 'SELECT ts::date AS day, sum(wide) FROM hits GROUP BY 1');
ALTER TABLE hits DROP ms;
SET LOCAL timezone = 'UTC';
SELECT differences('r', 'SELECT ts::date, sum(ms) FROM archive GROUP BY 1');
ROLLBACK;

-- A doubt about the history outlasts the alteration, and one about the table's rows does not.
ALTER TABLE hits DISABLE TRIGGER USER;
INSERT INTO hits (ts) VALUES ('2026-01-04 13:00'), ('2026-01-09');
ALTER TABLE hits ENABLE TRIGGER USER;
SELECT hyperbit_alter_rollup('r', 'SELECT ts::date AS day, sum(ms) FROM hits GROUP BY 1');
SELECT hyperbit_check_rollup('r');
TABLE health;

-- The view keeps its owner, grants, comments and options, and its dependents if only columns are added.
CREATE ROLE regress_keeper;
CREATE ROLE regress_reader;
CREATE ROLE regress_stranger;
CALL begin_with('SELECT ts::date AS day, site, count(*) AS n FROM hits GROUP BY 1, 2');
ALTER TABLE hits OWNER TO regress_keeper;
GRANT SELECT (day, n), DELETE ON r TO regress_reader WITH GRANT OPTION;
GRANT SELECT ON r_parts TO regress_reader;
SET ROLE regress_reader;
GRANT SELECT (n) ON r TO regress_stranger;
SELECT error_of($$SELECT hyperbit_alter_rollup('r', 'SELECT count(*) FROM hits')$$);
RESET ROLE;
ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO regress_stranger;
COMMENT ON VIEW r IS 'by day';
COMMENT ON COLUMN r.n IS 'hits';
ALTER VIEW r SET (security_barrier);
CREATE VIEW busiest AS SELECT max(n) FROM r;
CREATE TEMPORARY VIEW described AS
SELECT relname, relowner::regrole, relacl, reloptions, obj_description(oid, 'pg_class'),
       (SELECT string_agg(concat_ws(' ', attname, attacl, col_description(oid, attnum)), '; ' ORDER BY attname)
        FROM pg_attribute WHERE attrelid = oid AND attacl IS NOT NULL) AS columns
FROM pg_class WHERE relname IN ('r', 'r_parts', 'r_source');
CREATE TEMPORARY TABLE before AS TABLE described;
SELECT hyperbit_alter_rollup('r', 'SELECT ts::date AS day, site, count(*) AS n, sum(ms) FROM hits GROUP BY 1, 2');
TABLE busiest;
SELECT error_of($$SELECT hyperbit_alter_rollup('r', 'SELECT count(*) AS n, ts::date AS day FROM hits GROUP BY 2')$$);
DROP VIEW busiest;
CREATE RULE keep AS ON DELETE TO r DO INSTEAD NOTHING;
SELECT error_of($$SELECT hyperbit_alter_rollup('r', 'SELECT count(*) AS n FROM hits')$$);
DROP RULE keep ON r;
SELECT hyperbit_alter_rollup('r', 'SELECT count(*) AS n, ts::date AS day FROM hits GROUP BY 2');
(TABLE described EXCEPT TABLE before) UNION ALL (TABLE before EXCEPT TABLE described);
SELECT count(*), count(columns) FROM described;
ALTER DEFAULT PRIVILEGES REVOKE ALL ON TABLES FROM regress_stranger;
DROP VIEW described;
DROP TABLE before;
DROP ROLE regress_stranger;

-- Other refusals, after which nothing has changed and nothing is left behind.
SELECT objects AS before FROM objects \gset
SELECT error_of(format('SELECT hyperbit_alter_rollup(%L, %L)', rollup, query))
FROM (VALUES ('r', 'SELECT count(*) FROM archive'), ('r', 'SELECT now(), count(*) FROM hits GROUP BY 1'), ('r', 'DROP TABLE hits'),
             ('r', NULL), (NULL, 'SELECT count(*) FROM hits'), ('hits', 'SELECT count(*) FROM hits'),
             ('r', 'SELECT count(*), count(ms) FROM hits'), ('r', 'SELECT sum(1 / (ms - 1)) AS x FROM hits')) AS v (rollup, query);
SELECT hyperbit_alter_rollup('r', 'SELECT count(*) AS n, ts::date AS day FROM hits GROUP BY 2');
SELECT objects - :before AS more_objects, (SELECT sum(n) FROM r) FROM objects;

-- One that keeps no history is simply made again.
SELECT hyperbit_create_rollup('plain', 'SELECT site, count(*) FROM hits GROUP BY 1', keep_history => false);
DELETE FROM hits WHERE site = 0;
SELECT hyperbit_alter_rollup('plain', 'SELECT gadget AS site, sum(ms) FROM hits GROUP BY 1');
SELECT differences('plain'), answer_to('SELECT gadget, sum(ms) FROM hits GROUP BY 1'), reloptions FROM pg_class WHERE relname = 'plain';

SET client_min_messages = warning;
DROP OWNED BY regress_keeper, regress_reader, regress_stranger CASCADE;
DROP ROLE regress_keeper, regress_reader, regress_stranger;
