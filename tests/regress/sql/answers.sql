\i tests/regress/rollup_helpers.sql
SET timezone = 'UTC';
SET client_min_messages = warning;
-- Checks that a query has the same rows with roll-ups off and on, and says where they came from.
CREATE FUNCTION source_of(query text) RETURNS text LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    as_text text := format('SELECT array_agg(q::text ORDER BY q::text) FROM (%s) AS q', query);
    expected text;
    found text;
    plan jsonb;
BEGIN
    SET LOCAL hyperbit.enable_rollups = off;
    EXECUTE as_text INTO expected;
    SET LOCAL hyperbit.enable_rollups = on;
    EXECUTE as_text INTO found;
    ASSERT found IS NOT DISTINCT FROM expected, format('%s gives %s, not %s', query, found, expected);
    EXECUTE 'EXPLAIN (ANALYZE, VERBOSE, FORMAT json) ' || query INTO plan;
    RETURN coalesce(
        (SELECT string_agg(format('%s: %s, table: %s', n->>'Roll-up', n->'Rows from Roll-up', n->'Rows from Table'), '; ')
         FROM jsonb_path_query(plan, 'strict $.** ? (exists(@."Roll-up"))') AS n),
        plan->1->'Hyperbit Unused'->>0, 'no roll-up is considered');
END
$$;

-- Ten days, with a row every ten minutes for each of two sites.
CREATE TABLE hits AS
SELECT timestamptz '2026-10-20' + i / 2 * interval '10 min' AS ts, 'site ' || i % 2 AS site, nullif(i % 700, 0) AS visitor,
       nullif(i % 9, 4) AS ms, (i % 5)::numeric / 4 AS price, i % 3 = 0 AS paid
FROM generate_series(0, 2879) AS i;
SELECT hyperbit_create_rollup('hourly', $$
    SELECT site, date_trunc('hour', ts) AS hour, hyperbit_agg(visitor) AS seen, avg(ms), sum(price), max(ms),
           count(*) FILTER (WHERE paid) FROM hits GROUP BY 1, 2 $$);
ANALYZE hits;

-- Only the hours that a bound cuts through are read from the table.
SELECT condition, source_of('SELECT count(*) FROM hits WHERE ' || condition) FROM unnest(ARRAY[
    'true', $$ts >= '2026-10-29'$$, $$ts > '2026-10-29'$$, $$ts BETWEEN '2026-10-21 00:15' AND '2026-10-21 23:59:59.999'$$,
    $$ts BETWEEN '2026-10-21 00:15' AND '2026-10-21 00:35'$$, $$ts < date '2026-10-21'$$, $$ts > now() - interval '99 years'$$,
    $$ts < '2026-10-20 01:30' OR ts > '2026-10-29 22:30'$$, $$date_trunc('day', ts) = '2026-10-21 12:00'$$,
    $$ts = '2026-10-21'$$, $$site = 'none'$$, $$site = (SELECT 'site 1')$$, $$right(site, 1)::int = 1$$, 'paid', 'random() < 2'
]) AS condition;

-- Any bucket that is made of hours will do, however it is written. Others are read from the table where they must be.
SELECT key, source_of(format('SELECT %s, count(*) FROM hits GROUP BY 1', key)) FROM unnest(ARRAY[
    'ts::date', $$to_char(ts AT TIME ZONE 'Europe/Berlin', 'YYYY-MM-DD HH24')$$, $$date_trunc('day', ts, 'Asia/Kolkata')$$,
    $$date_bin('90 min', ts, '2026-01-01')$$, 'extract(dow FROM ts)', $$date_trunc('minute', ts)$$, 'upper(site)',
    $$CASE site WHEN 'site 0' THEN ts::date END$$, 'ms'
]) AS key;

SELECT aggregate, source_of(format('SELECT site, %s FROM hits GROUP BY 1', aggregate)) FROM unnest(ARRAY[
    'hyperbit_agg(visitor)', 'hll_agg(visitor, 7)', 'approx_count_distinct(visitor, 0.05)', 'hyperbit_agg(visitor, 16)',
    'pghll_agg(visitor)', 'count(visitor)', 'count(DISTINCT visitor)', 'sum(ms) / count(ms)', 'avg(ms)', 'avg(price)', 'max(ms)',
    'min(ms)', 'stddev(ms)', 'max(ts)', 'count(*) FILTER (WHERE paid)', 'count(*) FILTER (WHERE NOT paid)',
    $$hyperbit_agg(visitor, 8) FILTER (WHERE site = 'site 0' AND ts < '2026-10-22')$$, 'count(site)', 'max(site)',
    $$sum(CASE site WHEN 'site 0' THEN 2 END)$$, $$sum(CASE site WHEN 'site 0' THEN ms END)$$, 'approx_count_distinct(ts::date)', '1'
]) AS aggregate;

CREATE TABLE owners AS SELECT 'site ' || i % 2 AS site, i AS owner FROM generate_series(1, 3) AS i;
ANALYZE owners;
CREATE VIEW by_day AS SELECT ts::date AS day, count(*) AS n FROM hits GROUP BY 1;
SELECT source_of(query) FROM unnest(ARRAY[
    $$SELECT hyperbit_agg(visitor, 8), sum(price), count(*) FROM hits WHERE site = 'none'$$,
    'SELECT site, ts::date, grouping(site), avg(ms) FROM hits GROUP BY CUBE (1, 2) HAVING count(*) > 144',
    $$SELECT *, sum(n) OVER (ORDER BY day) FROM by_day WHERE day > '2026-10-27'$$,
    'SELECT owner, count(*), hyperbit_agg(visitor) FROM hits JOIN owners USING (site) GROUP BY 1',
    'SELECT owner, (SELECT max(ms) FROM hits WHERE site = owners.site) FROM owners',
    'SELECT count(*) FROM owners LEFT JOIN hits USING (site)',
    'SELECT count(*) FROM hits TABLESAMPLE bernoulli (0)'
]) AS query;

-- The roll-up's hours are not those of a reader in India, but the reader's bounds and days are the reader's.
SET timezone = 'Asia/Kolkata';
SELECT source_of($$SELECT date_trunc('hour', ts), count(*) FROM hits GROUP BY 1$$);
SELECT source_of($$SELECT ts::date, count(*) FROM hits WHERE ts >= '2026-10-29' GROUP BY 1$$);
SET timezone = 'UTC';

-- A change sends only its own hours back to the table, and what has been pruned never shows.
BEGIN;
DELETE FROM hits WHERE ts < '2026-10-22';
UPDATE hits SET ms = 100, visitor = -1 WHERE ts = '2026-10-25 10:10';
UPDATE hits SET ms = 1, visitor = 1 WHERE ts = '2026-10-25 10:10';
INSERT INTO hits VALUES (NULL, 'site 0'), ('infinity', 'site 0'), ('2026-10-28', 'not a number');
DELETE FROM hits WHERE site = 'not a number';
SELECT source_of('SELECT ts::date, right(site, 1)::int, max(ms), hyperbit_agg(visitor) FROM hits GROUP BY 1, 2');
ROLLBACK;

-- A check that finds the same totals must not hide that a row has moved within its group.
BEGIN;
SELECT hyperbit_drop_rollup('hourly');
SELECT hyperbit_create_rollup('days', 'SELECT ts::date, count(*) FROM hits GROUP BY 1');
ALTER TABLE hits DISABLE TRIGGER USER;
UPDATE hits SET ts = '2026-10-29 23:59' WHERE ts = '2026-10-29 10:00';
ALTER TABLE hits ENABLE TRIGGER USER;
SELECT answers_queries FROM hyperbit_rollups;
SELECT source_of('SELECT count(*) FROM hits');
SELECT hyperbit_check_rollup('days'), (SELECT answers_queries FROM hyperbit_rollups);
SELECT source_of($$SELECT count(*) FROM hits WHERE ts < '2026-10-29 23:55'$$);
ROLLBACK;

-- A trigger sees the rows of its statement before their parts are stored, and a stable function sees neither.
CREATE FUNCTION stable_count() RETURNS bigint STABLE LANGUAGE sql SET enable_seqscan = off AS 'SELECT count(*) FROM hits';
CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE WARNING '% %', TG_WHEN, source_of('SELECT count(*) FROM hits');
    RETURN NEW;
END
$$;
BEGIN;
CREATE TRIGGER early BEFORE INSERT ON hits FOR EACH ROW EXECUTE FUNCTION tell();
CREATE TRIGGER late AFTER INSERT ON hits EXECUTE FUNCTION tell();
INSERT INTO hits (ts) VALUES ('2026-10-20'), ('2026-10-20') RETURNING stable_count();
ROLLBACK;

-- A table that this transaction has made is truncated in place.
BEGIN;
CREATE TABLE fresh AS SELECT generate_series(1, 10) AS i;
SELECT hyperbit_create_rollup('fresh_total', 'SELECT count(*) FROM fresh');
SELECT source_of('SELECT count(*) FROM fresh');
TRUNCATE fresh;
SELECT source_of('SELECT count(*) FROM fresh');
ROLLBACK;

-- A rewrite of the table withdraws all trust, until a refresh has checked it.
VACUUM FULL hits;
SELECT source_of('SELECT count(*) FROM hits');
CALL hyperbit_refresh();
SELECT source_of('SELECT count(*) FROM hits');

-- The reader needs rights only on the table, and its policies hold.
CREATE ROLE regress_answered;
GRANT SELECT (ts, site) ON hits TO regress_answered;
GRANT SELECT ON hourly TO regress_answered;
CREATE FUNCTION leak(text) RETURNS boolean STABLE COST 0.001 LANGUAGE plpgsql
AS $$BEGIN ASSERT $1 = 'site 1'; RETURN true; END$$;
ALTER TABLE hits ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON hits USING (site = current_setting('app.site'));
SET app.site = 'site 1';
SET ROLE regress_answered;
SELECT source_of($$SELECT count(*) FROM hits WHERE leak(site) AND ts > '2026-10-29 00:30'$$);
SET enable_seqscan = off;
SELECT max(ms) FROM hits;
RESET enable_seqscan;
RESET ROLE;
ALTER POLICY own ON hits USING (paid);
SET ROLE regress_answered;
SELECT source_of('SELECT count(*) FROM hits');
RESET ROLE;

-- Without history, the view is the query, under its reader's policies. A refresh makes all the parts usable again.
SELECT hyperbit_drop_rollup('hourly');
SET timezone = 'Europe/Berlin';
SELECT hyperbit_create_rollup('daily', $$
    SELECT ts::date AS day, count(*) AS n FROM hits WHERE site <> 'bot' GROUP BY 1 $$, keep_history => false);
DELETE FROM hits WHERE ts < '2026-10-22 12:00';
SELECT * FROM daily ORDER BY day LIMIT 2;
SELECT source_of('TABLE daily');
CALL hyperbit_refresh();
SELECT source_of('TABLE daily'), keeps_history, answers_queries, problem, parts FROM hyperbit_rollups;
-- The day of 25 hours is of one month, although its offset changes.
SELECT source_of($$SELECT date_trunc('month', ts), count(*) FROM hits WHERE site = 'site 0' GROUP BY 1$$);
SELECT source_of($$SELECT date_trunc('month', ts), count(*) FROM hits WHERE site <> 'bot' GROUP BY 1$$);
SELECT source_of('SELECT count(*) FROM hits');
GRANT SELECT ON daily TO regress_answered;
SET ROLE regress_answered;
SELECT * FROM daily ORDER BY day LIMIT 1;
RESET ROLE;
TRUNCATE hits;
SELECT count(*) FROM daily;

-- Rows that move to a new partition, as pg_partman moves them, are counted once.
CREATE TABLE parted (day date) PARTITION BY RANGE (day);
CREATE TABLE parted_default PARTITION OF parted DEFAULT;
INSERT INTO parted SELECT date '2026-01-01' + i % 4 FROM generate_series(1, 40) AS i;
SELECT hyperbit_create_rollup('moved', 'SELECT day, count(*) AS n FROM parted GROUP BY 1', false);
CREATE TABLE parted_new (LIKE parted);
WITH old AS (DELETE FROM parted_default WHERE day < '2026-01-03' RETURNING *) INSERT INTO parted_new TABLE old;
ALTER TABLE parted ATTACH PARTITION parted_new FOR VALUES FROM ('2026-01-01') TO ('2026-01-03');
SELECT sum(n), source_of('TABLE moved') FROM moved;
CALL hyperbit_refresh();
SELECT sum(n), source_of('TABLE moved') FROM moved;
TABLE health;

-- After a check, no part of a group that differs is trusted, wherever its rows have gone.
CREATE TABLE local (ts timestamp, k integer, paid boolean, f float4, label varchar(9));
INSERT INTO local SELECT timestamp '2026-03-27 10:00' + i * interval '1 day', i % 2, i % 2 = 1, 1, 'a' FROM generate_series(0, 5) AS i;
ANALYZE local;
SELECT hyperbit_create_rollup('local_days', $$
    SELECT ts::date, k, count(*) FILTER (WHERE paid), sum(f), max(label) FROM local GROUP BY 1, 2 $$);
BEGIN;
ALTER TABLE local DISABLE TRIGGER USER;
UPDATE local SET ts = ts + interval '2 hours', label = NULL WHERE ts::date = '2026-03-27';
UPDATE local SET ts = ts + interval '2 hours', label = 'b' WHERE ts::date = '2026-03-28';
ALTER TABLE local ENABLE TRIGGER USER;
SELECT hyperbit_check_rollup('local_days');
SELECT source_of('SELECT ts::date, count(*), max(label) FROM local GROUP BY 1');
ROLLBACK;
-- Nor is a sum of floats that an update has cost some digits.
BEGIN;
INSERT INTO local (ts, k, f) VALUES ('2026-03-27', 0, 4096);
UPDATE local SET f = 3e7 WHERE f = 4096;
UPDATE local SET f = 4096.25 WHERE f = 3e7;
SELECT hyperbit_check_rollup('local_days');
SELECT source_of('SELECT sum(f) FROM local');
ROLLBACK;
-- A column without a zone can be compared with a time that has one, even on the night when the clocks go forward.
SELECT source_of($$SELECT count(*) FROM local WHERE ts >= timestamptz '2026-03-29 01:30Z'$$);
-- What a condition guards stays guarded.
SELECT source_of('SELECT count(*) FILTER (WHERE paid AND 10 / k > 5) FROM local');
SET plan_cache_mode = force_generic_plan;
SET enable_seqscan = off;
PREPARE since (text) AS SELECT count(*) FROM local WHERE $1 = '' OR ts >= $1::timestamp;
EXECUTE since ('');
RESET plan_cache_mode;
RESET enable_seqscan;
CREATE TABLE shifted (a integer, x integer) PARTITION BY RANGE ((a + 1));
CREATE TABLE shifted_low PARTITION OF shifted FOR VALUES FROM (0) TO (10);
CREATE TABLE shifted_high PARTITION OF shifted FOR VALUES FROM (10) TO (20);
INSERT INTO shifted VALUES (1, 1), (11, 0);
SELECT hyperbit_create_rollup('by_a', 'SELECT a, x, count(*) FROM shifted GROUP BY 1, 2');
SELECT source_of('SELECT count(*) FROM shifted WHERE 10 / x > 0 AND a + 1 < 10');

-- A default partition takes over the times that another has given up, and then loses them.
ALTER TABLE parted DETACH PARTITION parted_new;
TRUNCATE parted_new;
ALTER TABLE parted ATTACH PARTITION parted_new FOR VALUES FROM ('2027-01-01') TO ('2027-01-03');
SELECT hyperbit_rebuild_rollup('moved', $$day < '2026-01-03'$$);
INSERT INTO parted VALUES ('2026-01-01'), ('2027-01-01');
TRUNCATE parted_default;
SELECT source_of('TABLE moved');

DROP OWNED BY regress_answered;
DROP ROLE regress_answered;
