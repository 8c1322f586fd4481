\i tests/regress/helpers.sql
-- A measured count must not turn into a worse one.
CREATE VIEW options AS
SELECT attrelid::regclass::text AS relation, attname, option FROM pg_attribute, unnest(attoptions) AS option
WHERE option LIKE 'n_distinct%' ORDER BY 1, attnum;

-- Keys that keep arriving grow with the table, and a fixed set stays fixed, whatever their shares of
-- the rows. A few values in order could be either, and are left to ANALYZE.
CREATE TABLE growing WITH (autovacuum_enabled = off) AS
SELECT i / 50 AS arriving, i % 1000 AS fixed, i % 15000 AS large, i / 5000 AS day FROM generate_series(0, 49999) AS i;
SELECT column_name, measured FROM hyperbit_analyze('growing');
TABLE options;
INSERT INTO growing SELECT i / 50, i % 1000, i % 15000, i / 5000 FROM generate_series(50000, 299999) AS i;
ANALYZE growing;
SELECT c, estimate_of(format('SELECT DISTINCT %s FROM growing', c)) FROM unnest('{arriving,fixed,large,day}'::text[]) AS c;
DROP TABLE growing;

-- The partitions of a hash fill side by side, so their new keys are no sign of growth.
CREATE TABLE spread (key integer) PARTITION BY HASH (key);
SELECT format('CREATE TABLE spread%s PARTITION OF spread FOR VALUES WITH (MODULUS 4, REMAINDER %1$s)', i)
FROM generate_series(0, 3) AS i \gexec
INSERT INTO spread SELECT i % 800 FROM generate_series(1, 8000) AS i;
SELECT measured FROM hyperbit_analyze('spread');
SELECT option FROM options WHERE relation = 'spread';
DROP TABLE spread;

-- Expressions and column groups. Half of the rows share one value, so a sample sees few of the others.
SET default_statistics_target = 5;
CREATE TABLE mail WITH (autovacuum_enabled = off) AS
SELECT 'U' || k AS e, k / 100 AS x, nullif(k % 100, 99) AS y, i AS id
FROM generate_series(1, 60000) AS i, LATERAL (SELECT CASE WHEN i % 2 = 0 THEN 0 ELSE i / 4 END AS k) AS k;
CREATE INDEX ON mail (id, lower(e));
CREATE STATISTICS pair (ndistinct) ON x, y FROM mail;
CREATE STATISTICS mixed ON (x + 1), y, upper(e) FROM mail;
CREATE VIEW groupings AS
SELECT g, near(estimate_of('SELECT FROM mail GROUP BY ' || g), 15000, 0.1) AS is_right
FROM unnest(ARRAY['lower(e)', 'x, y', 'upper(e)', 'y, x + 1']) AS g;
SELECT count(DISTINCT lower(e)), count(DISTINCT (x, y)) FROM mail;
ANALYZE mail;
TABLE groupings;
BEGIN;
SELECT seq_tup_read AS read_before FROM pg_stat_xact_user_tables WHERE relname = 'mail' \gset
SELECT count(*) FROM hyperbit_analyze('mail');
SELECT seq_tup_read - :read_before AS rows_read FROM pg_stat_xact_user_tables WHERE relname = 'mail';
TABLE groupings;
COMMIT;

-- They survive ANALYZE, a new index in place of the old, and a renamed column.
REINDEX TABLE CONCURRENTLY mail;
ALTER TABLE mail RENAME id TO serial;
VACUUM ANALYZE mail;
SELECT bool_and(is_right) FROM groupings;
SELECT hyperbit_forget('mail');
SELECT bool_or(is_right) FROM groupings;

-- A partitioned table's object is counted over partitions whose columns are in another order.
CREATE TABLE whole (e text, x integer, y integer, serial integer) PARTITION BY RANGE (serial);
CREATE TABLE early (serial integer, y integer, x integer, e text);
ALTER TABLE whole ATTACH PARTITION early FOR VALUES FROM (0) TO (30000);
CREATE TABLE late PARTITION OF whole DEFAULT;
INSERT INTO whole TABLE mail;
CREATE STATISTICS of_whole (ndistinct) ON (x + 1), y FROM whole;
SELECT count(*) FROM hyperbit_analyze('whole');
SELECT near(estimate_of('SELECT FROM whole GROUP BY x + 1, y'), 15000, 0.1);

-- An expression that fails on one row is left out, as ANALYZE's sample may leave out the row.
CREATE STATISTICS fragile ON (1 / (serial - 777)) FROM mail;
ALTER STATISTICS fragile SET STATISTICS 0;
SELECT count(*) FROM hyperbit_analyze('mail');
SELECT bool_and(is_right) FROM groupings;
