\i tests/regress/helpers.sql
CREATE VIEW kept AS
SELECT tablename, string_agg(attname || CASE WHEN stale THEN ' (stale)' ELSE '' END, ', ' ORDER BY attname) AS columns,
       max(row_count) AS rows, max(analyzed_at) > current_setting('test.since')::timestamptz AS is_new
FROM hyperbit_stats GROUP BY 1 ORDER BY 1;
CREATE ROLE regress_refresher;
GRANT SELECT ON kept TO PUBLIC;

CREATE TABLE fresh AS SELECT generate_series(1, 2000) AS x;
CREATE TABLE grown AS SELECT x, x AS unmeasured FROM fresh;
CREATE TABLE retyped AS SELECT x, x AS y FROM fresh;
CREATE TABLE failing AS TABLE fresh;
CREATE TABLE indexed AS TABLE fresh;
CREATE TABLE dropped AS TABLE fresh;
CREATE TABLE whole (x integer) PARTITION BY RANGE (x);
CREATE TABLE part PARTITION OF whole DEFAULT;
CREATE FUNCTION touchy(integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1; END';
CREATE INDEX ON failing (touchy(x)) WHERE x > 0;
SELECT count(*) FROM unnest('{failing,fresh,retyped,indexed,dropped,whole}'::regclass[]) AS t, hyperbit_analyze(t);
SELECT count(*) FROM hyperbit_analyze('grown', '{x}');

INSERT INTO grown TABLE grown;
INSERT INTO failing TABLE failing;
INSERT INTO whole TABLE fresh;
ALTER TABLE retyped ALTER y TYPE json USING to_json(y);
CREATE INDEX ON indexed ((x / 2));
DROP TABLE dropped;
CREATE OR REPLACE FUNCTION touchy(integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 / 0; END';
ALTER TABLE grown OWNER TO regress_refresher;
SELECT set_config('test.since', clock_timestamp()::text, false) \gset

-- Only the caller's own tables are measured, and inside a transaction block all share it.
BEGIN;
SET LOCAL ROLE regress_refresher;
CALL hyperbit_refresh();
RESET ROLE;
TABLE kept;
ROLLBACK;

-- One table's failure doesn't stop the others, and each has a transaction to itself.
CALL hyperbit_refresh();
TABLE kept;
SELECT count(DISTINCT relid) AS tables, count(DISTINCT xmin::text) AS transactions FROM hyperbit_catalog
WHERE relid = ANY ('{grown,retyped,indexed}'::regclass[]);
SELECT count(*) AS orphans FROM hyperbit_catalog WHERE relid NOT IN (SELECT oid FROM pg_class);

-- After that nothing is stale.
DROP TABLE failing;
SELECT set_config('test.since', clock_timestamp()::text, false) \gset
CALL hyperbit_refresh();
SELECT count(*) FROM kept WHERE is_new;

-- A fixed count is measured again sooner, since it hides the values that new rows bring.
CREATE TABLE tagged AS SELECT i % 200 AS tag FROM generate_series(1, 20000) AS i;
SELECT measured FROM hyperbit_analyze('tagged');
INSERT INTO tagged SELECT generate_series(1001, 4000);
ANALYZE tagged;
CALL hyperbit_refresh();
SELECT estimate_of('SELECT DISTINCT tag FROM tagged');
DROP OWNED BY regress_refresher;
DROP ROLE regress_refresher;
