\i tests/regress/helpers.sql
CREATE ROLE regress_owner;
CREATE ROLE regress_reader;
GRANT CREATE ON SCHEMA public TO regress_owner, regress_reader;

-- Default privileges don't open the catalog.
DROP EXTENSION hyperbit;
ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO regress_reader, PUBLIC;
CREATE EXTENSION hyperbit;
ALTER DEFAULT PRIVILEGES REVOKE ALL ON TABLES FROM regress_reader, PUBLIC;

SET ROLE regress_owner;
CREATE TABLE secrets AS SELECT i AS open, i AS closed FROM generate_series(1, 1000) AS i;
SELECT count(*) FROM hyperbit_analyze('secrets');
GRANT SELECT (open) ON secrets TO regress_reader;
CREATE VIEW visible AS
SELECT (SELECT string_agg(attname, ',' ORDER BY attname) FROM hyperbit_stats WHERE tablename = 'secrets') AS ours,
       (SELECT string_agg(attname, ',' ORDER BY attname) FROM pg_stats WHERE tablename = 'secrets') AS pg_stats;
GRANT SELECT ON visible TO PUBLIC;
TABLE visible;

SET ROLE regress_reader;
TABLE visible;
CREATE TABLE probe AS SELECT -i AS guess FROM generate_series(1, 1000) AS i;
SELECT count(*) FROM hyperbit_analyze('probe');
\set probe 'SELECT FROM probe JOIN secrets ON guess = open'
SELECT hyperbit_join_rows('probe', 'guess', 'secrets', 'open'), estimate_of(:'probe');
SELECT error_of(statement) FROM unnest(ARRAY[
    $$SELECT hyperbit_analyze('secrets')$$, $$SELECT hyperbit_forget('secrets')$$, 'TABLE hyperbit_catalog',
    $$SELECT hyperbit_join_rows('probe', 'guess', 'secrets', 'closed')$$,
    $$INSERT INTO hyperbit_dump SELECT * FROM hyperbit_entries() WHERE tablename = 'secrets'$$,
    $$INSERT INTO hyperbit_dump (tablename) VALUES ('probe')$$,
    $$INSERT INTO hyperbit_dump VALUES ('public', 'probe', 'guess', false, now(), -1, 0, '', 0, 0, sketch_empty())$$,
    $$INSERT INTO hyperbit_dump VALUES ('public', 'probe', 'guess', false, 'infinity', 0, 0, '', 0, 0, sketch_empty())$$,
    $$CREATE TRIGGER t BEFORE INSERT ON probe FOR EACH ROW EXECUTE FUNCTION hyperbit_restore_entry();
      INSERT INTO probe VALUES (1)$$
]) AS statement;

-- Nor does a sweeping grant open the catalog.
RESET ROLE;
GRANT pg_read_all_data TO regress_reader;
SET ROLE regress_reader;
SELECT count(*) FROM hyperbit_catalog;
RESET ROLE;
REVOKE pg_read_all_data FROM regress_reader;

-- Row-level security hides the sketch from the view, the function and the planner.
SET ROLE regress_owner;
ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
CREATE POLICY half ON secrets USING (closed > 0);
TABLE visible;
SET ROLE regress_reader;
TABLE visible;
SELECT error_of($$SELECT hyperbit_join_rows('probe', 'guess', 'secrets', 'open')$$), estimate_of(:'probe') > 100 AS uncorrected;
SET ROLE regress_owner;
ALTER TABLE secrets FORCE ROW LEVEL SECURITY;
TABLE visible;
-- Like ANALYZE, measuring sees every row.
ALTER POLICY half ON secrets USING (closed > 500);
SELECT * FROM hyperbit_analyze('secrets', '{open}');
SELECT hyperbit_forget('secrets');

-- Measuring calls the function in an index. It runs as the table's owner, not as the caller.
CREATE FUNCTION who() RETURNS integer LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF current_user <> 'regress_owner' THEN
        RAISE 'running as %', current_user;
    END IF;
    RETURN 1;
END
$$;
CREATE TABLE indexed AS SELECT 1 AS x;
CREATE INDEX ON indexed ((x + who()));
\connect
SELECT error_of('TABLE indexed') LIKE '% running as %' AS a_plain_query_calls_it_as_the_caller;
SELECT measured, current_user = session_user AS back_as_caller FROM hyperbit_analyze('indexed');
SET ROLE regress_owner;

-- As in ANALYZE, another's partition counts in the whole, but gets no statistics of its own.
CREATE TABLE whole (x integer) PARTITION BY LIST (x);
RESET ROLE;
CREATE TABLE part PARTITION OF whole DEFAULT;
INSERT INTO whole VALUES (1), (2);
SET ROLE regress_owner;
SET client_min_messages = error;
SELECT measured FROM hyperbit_analyze('whole');
RESET client_min_messages;
RESET ROLE;
SELECT tablename FROM hyperbit_stats WHERE tablename IN ('whole', 'part');

-- The database's owner may measure any table, but is told only of those that they may read.
SELECT format('ALTER DATABASE %I OWNER TO regress_reader', current_database()) AS give,
       format('ALTER DATABASE %I OWNER TO %I', current_database(), current_user) AS take_back \gset
:give;
SET ROLE regress_reader;
SELECT count(*) AS shown FROM hyperbit_analyze('part');
RESET ROLE;
:take_back;
SELECT n_distinct FROM hyperbit_stats WHERE tablename = 'part';

DROP VIEW visible;
DROP TABLE whole;
DROP OWNED BY regress_owner, regress_reader;
DROP ROLE regress_owner, regress_reader;
