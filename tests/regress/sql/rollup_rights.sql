\i tests/regress/rollup_helpers.sql
CREATE ROLE regress_keeper;
CREATE ROLE regress_writer;
CREATE SCHEMA regress_keeper AUTHORIZATION regress_keeper;
CREATE SCHEMA regress_writer AUTHORIZATION regress_writer;
SET ROLE regress_keeper;
GRANT USAGE ON SCHEMA regress_keeper TO PUBLIC;
CREATE TABLE hits (id integer, secret text DEFAULT '1');
CREATE FUNCTION helper(integer) RETURNS text LANGUAGE sql IMMUTABLE AS 'SELECT current_user::text';
CREATE FUNCTION kind(id integer) RETURNS text LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN helper(id); END';
REVOKE ALL ON FUNCTION helper, kind FROM PUBLIC;
SELECT hyperbit_create_rollup('kinds', 'SELECT kind(id), count(*), sum(secret::integer) FILTER (WHERE id > 100) FROM hits GROUP BY 1');
INSERT INTO hits VALUES (1, 'the password');
GRANT INSERT (id), UPDATE (id) ON hits TO regress_writer;

-- A writer needs no more rights, can't have its own code run, and isn't shown what it may not read.
SET ROLE regress_writer;
CREATE FUNCTION helper(integer) RETURNS text LANGUAGE sql IMMUTABLE AS $$SELECT 'hijacked'$$;
INSERT INTO regress_keeper.hits (id) VALUES (2);
SELECT error_of('UPDATE regress_keeper.hits SET id = 200');
SELECT count(*) FROM hyperbit_rollups;

-- Nor can it add rows of its own making, or do anything else to the roll-up. Its own table's trigger does nothing.
CREATE TABLE own (id integer, secret text);
CREATE TRIGGER forged AFTER INSERT ON own FOR EACH ROW
WHEN (hyperbit_internal.note_insert('regress_keeper.kinds', NEW.tableoid, NEW.id, NEW.secret))
EXECUTE FUNCTION hyperbit_internal.flush_rollups();
CREATE VIEW forged AS SELECT FROM regress_keeper.kinds_parts WHERE hyperbit_internal.is_rollup('regress_keeper.kinds_source', '{}');
SELECT statement, error_of(statement) FROM unnest(ARRAY[
    $$SELECT hyperbit_internal.note_insert('regress_keeper.kinds', 'regress_keeper.hits'::regclass::oid, 1, '1'::text)$$,
    'INSERT INTO own VALUES (1)', $$SELECT hyperbit_rebuild_rollup('forged', 'true')$$,
    $$SELECT hyperbit_rebuild_rollup('regress_keeper.kinds', 'true')$$, $$SELECT hyperbit_drop_rollup('regress_keeper.kinds')$$,
    $$SELECT hyperbit_create_rollup('mine', 'SELECT count(*) FROM regress_keeper.hits')$$, 'TABLE regress_keeper.kinds',
    $$SELECT hyperbit_check_rollup('regress_keeper.kinds')$$, 'SELECT hyperbit_internal.follow_drops()'
]) AS statement;
DROP TABLE own;
DROP VIEW forged;
SET ROLE regress_keeper;
TABLE kinds;
SELECT error_of('UPDATE hits SET id = 200');

-- A reader needs only the view, and a new owner gets all of it.
GRANT SELECT ON kinds TO regress_writer;
SET ROLE regress_writer;
SELECT count, (SELECT parts FROM hyperbit_rollups) FROM regress_keeper.kinds;
RESET ROLE;
ALTER VIEW regress_keeper.kinds OWNER TO CURRENT_USER;
INSERT INTO regress_keeper.hits VALUES (3);
SELECT kind = current_user AS is_by_new_owner, count FROM regress_keeper.kinds ORDER BY 1;
SELECT hyperbit_drop_rollup('regress_keeper.kinds');

-- A view that poses as a roll-up gets no lock on a table.
SET ROLE regress_writer;
CREATE TABLE pieces (a bigint);
CREATE VIEW query AS SELECT count(*) FROM regress_keeper.hits;
CREATE VIEW posing AS SELECT FROM (SELECT FROM pieces WHERE hyperbit_internal.is_rollup('query', '{}')) AS groups;
SELECT error_of($$SELECT hyperbit_drop_rollup('posing')$$);
BEGIN;
DROP VIEW posing CASCADE;
SELECT mode FROM pg_locks WHERE pid = pg_backend_pid() AND relation = 'regress_keeper.hits'::regclass;
COMMIT;

-- Nor is its maker's code run as anybody else, when its trigger makes us record it.
CREATE FUNCTION tell() RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    ASSERT current_user = 'regress_writer';
    RETURN 0;
END
$$;
CREATE TABLE own (k integer);
CREATE TABLE own_parts (a bigint, b bigint, c bigint, d bigint);
CREATE INDEX ON own_parts ((a + tell()));
CREATE VIEW own_source AS SELECT count(*) FROM own;
CREATE VIEW posing AS SELECT FROM (SELECT FROM own_parts WHERE hyperbit_internal.is_rollup('own_source', '{}')) AS groups;
\connect
SET ROLE regress_writer;
CREATE TRIGGER posing AFTER INSERT ON own FOR EACH ROW WHEN (hyperbit_internal.note_insert('posing', NEW.tableoid))
EXECUTE FUNCTION hyperbit_internal.flush_rollups();
SELECT rollup FROM hyperbit_rollups;
SET client_min_messages = warning;
DROP TABLE own CASCADE;
RESET client_min_messages;

-- A member of the owning role who leaves it sees no new row, and can't stop a writer.
RESET ROLE;
GRANT regress_keeper TO regress_writer;
SET ROLE regress_writer;
CREATE FUNCTION own(integer) RETURNS integer LANGUAGE sql IMMUTABLE RETURN 1;
SELECT hyperbit_create_rollup('former', 'SELECT own(id), count(*) FROM regress_keeper.hits GROUP BY 1');
RESET ROLE;
INSERT INTO regress_keeper.hits VALUES (4);
REVOKE regress_keeper FROM regress_writer;
SET ROLE regress_writer;
CREATE OR REPLACE FUNCTION own(integer) RETURNS integer LANGUAGE sql IMMUTABLE RETURN $1 / 0;
RESET ROLE;
INSERT INTO regress_keeper.hits VALUES (5);
TABLE health;
SET ROLE regress_writer;
SELECT sum(row_count) FROM former_parts;
SELECT statement, error_of(statement) FROM unnest(ARRAY[
    'TABLE former', $$SELECT hyperbit_rebuild_rollup('former', 'true')$$, $$SELECT hyperbit_check_rollup('former')$$,
    $$SELECT hyperbit_drop_rollup('former')$$
]) AS statement;
BEGIN;
DROP VIEW former CASCADE;
SELECT mode FROM pg_locks WHERE pid = pg_backend_pid() AND relation = 'regress_keeper.hits'::regclass;
ROLLBACK;
RESET ROLE;
GRANT USAGE ON SCHEMA regress_writer TO regress_keeper;
SET ROLE regress_keeper;
SELECT hyperbit_drop_rollup('regress_writer.former');

-- A table's new owner gets its roll-ups, though the old one may still read it, unless they run the old one's code.
CREATE TABLE sold (id integer);
GRANT SELECT ON sold TO PUBLIC;
SELECT hyperbit_create_rollup('of_sold', 'SELECT count(*) FROM sold');
SELECT hyperbit_create_rollup('with_code', 'SELECT kind(id), count(*) FROM sold GROUP BY 1');
RESET ROLE;
ALTER TABLE regress_keeper.sold OWNER TO regress_writer;
SELECT rollup, relowner::regrole, is_maintained FROM hyperbit_rollups JOIN pg_class ON oid = parts_table ORDER BY rollup::text;
DROP TABLE regress_keeper.sold CASCADE;

-- Default privileges reach the view alone. A monitor sees the health of every roll-up, and none of its rows.
SET ROLE regress_keeper;
ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO regress_writer, PUBLIC;
SELECT hyperbit_create_rollup('granted', 'SELECT count(*) FROM hits');
SELECT relname, has_table_privilege('regress_writer', oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER')
FROM pg_class WHERE relname LIKE 'granted%' AND relkind <> 'i' ORDER BY 1;
REVOKE ALL ON granted FROM PUBLIC;
SET ROLE pg_monitor;
SELECT rollup, is_maintained, parts, error_of('TABLE regress_keeper.granted') FROM hyperbit_rollups;

SET ROLE regress_keeper;
ALTER TABLE hits ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
SELECT error_of($$SELECT hyperbit_create_rollup('r', 'SELECT count(*) FROM hits')$$);
RESET ROLE;
SET client_min_messages = warning;
DROP OWNED BY regress_keeper, regress_writer CASCADE;
DROP ROLE regress_keeper, regress_writer;
