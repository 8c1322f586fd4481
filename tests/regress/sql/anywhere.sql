\i tests/regress/helpers.sql
-- hyperbit_analyze and hyperbit_forget work wherever ANALYZE does.
CREATE FUNCTION both_work(t regclass) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    total bigint := (SELECT sum(measured) FROM public.hyperbit_analyze(t));
BEGIN
    PERFORM public.hyperbit_forget(t);
    RETURN total;
END
$$;

-- An index's function finds another by the search path. From PostgreSQL 17, ANALYZE itself fixes the
-- path, so there the function must bring its own.
CREATE FUNCTION plain(text) RETURNS text LANGUAGE sql IMMUTABLE RETURN lower($1);
CREATE FUNCTION searching(text) RETURNS text LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN plain($1); END';
DO $$BEGIN
    IF current_setting('server_version_num')::integer >= 170000 THEN
        ALTER FUNCTION searching SET search_path = public;
    END IF;
END$$;
CREATE TABLE names AS SELECT 'N' || i AS name FROM generate_series(1, 10) AS i;
CREATE INDEX ON names (searching(name));
SELECT both_work('names');

-- The widest table, and many partitions, with no room for temporary files.
DO $$BEGIN
    EXECUTE (SELECT format('CREATE TABLE wide AS SELECT %s FROM generate_series(1, 20) AS i',
                           string_agg(format('nullif(i %% 3, 0)::smallint AS c%s', c), ', '))
             FROM generate_series(1, 1600) AS c);
    CREATE TABLE parts (k integer, v text) PARTITION BY HASH (k);
    FOR i IN 0..35 LOOP
        EXECUTE format('CREATE TABLE part%s PARTITION OF parts FOR VALUES WITH (MODULUS 36, REMAINDER %1$s)', i);
    END LOOP;
END$$;
INSERT INTO parts SELECT i, i FROM generate_series(1, 30000) AS i;
SET parallel_setup_cost = 0;
SET min_parallel_table_scan_size = 0;
SET work_mem = '64kB';
SET temp_file_limit = 0;
SELECT both_work('parts');
RESET work_mem;
SELECT both_work('wide');
RESET temp_file_limit;

-- Rows of every shape: with dropped and added columns, NULLs, and compressed and external values.
CREATE TABLE shapes (a boolean, gone text, b text, c bigint, d uuid, e name, f numeric, g smallint);
INSERT INTO shapes
SELECT i % 2 = 0, i, CASE i % 4 WHEN 0 THEN repeat(i::text, 5000) WHEN 1 THEN repeat('x', i) WHEN 2
                     THEN (SELECT string_agg(md5((i * j)::text), '') FROM generate_series(1, 300) AS j) END,
       nullif(i % 7, 0), md5(nullif(i % 5, 0)::text)::uuid, i % 11, i / 3.0, -i
FROM generate_series(1, 200) AS i;
ALTER TABLE shapes DROP gone, ADD h text DEFAULT 'old', ADD i integer;
INSERT INTO shapes (h, i) VALUES (NULL, 1), ('new', 2);
DELETE FROM shapes WHERE g = -3;
CREATE VIEW sketches_are_right AS
SELECT array_agg(sketch ORDER BY attname) = (
    SELECT ARRAY[hyperbit_agg(a, 16), hyperbit_agg(b, 16), hyperbit_agg(c, 16), hyperbit_agg(d, 16), hyperbit_agg(e, 16),
                 hyperbit_agg(f, 16), hyperbit_agg(g, 16), hyperbit_agg(h, 16), hyperbit_agg(i, 16)]
    FROM (TABLE shapes OFFSET 0) AS s) AS same
FROM hyperbit_stats WHERE tablename = 'shapes';
SELECT count(*) FROM hyperbit_analyze('shapes');
TABLE sketches_are_right;

-- A serialisable transaction takes no predicate lock, so it can't make another fail.
BEGIN ISOLATION LEVEL SERIALIZABLE;
SELECT count(*) FROM hyperbit_analyze('shapes');
SELECT count(*) AS predicate_locks FROM pg_locks WHERE mode = 'SIReadLock';
TABLE sketches_are_right;
COMMIT;

-- Where ALTER TABLE would refuse: an open cursor, pending triggers, an event trigger, a system catalog.
CREATE TABLE busy (x integer UNIQUE DEFERRABLE INITIALLY DEFERRED);
CREATE FUNCTION frozen() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'no DDL'; END$$;
BEGIN;
CREATE EVENT TRIGGER frozen ON ddl_command_start EXECUTE FUNCTION frozen();
INSERT INTO busy VALUES (1), (1), (2);
DECLARE open CURSOR FOR TABLE busy;
SELECT both_work('busy'), both_work('pg_am') > 0 AS catalog;
ROLLBACK;

-- Looking at staleness leaves the transaction's snapshot of the cumulative statistics alone.
BEGIN;
SET LOCAL stats_fetch_consistency = snapshot;
SELECT pg_stat_get_numscans('names'::regclass) AS scans, pg_stat_get_snapshot_timestamp() AS taken \gset
SELECT count(*) FROM hyperbit_stats;
SELECT pg_stat_get_numscans('names'::regclass) = :scans, pg_stat_get_snapshot_timestamp() = :'taken' AS same_snapshot;
COMMIT;
