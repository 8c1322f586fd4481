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

-- Nor can it add rows of its own making, or do anything else to the roll-up.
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
    'SELECT hyperbit_internal.after_command()'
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

SET ROLE regress_keeper;
ALTER TABLE hits ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
SELECT error_of($$SELECT hyperbit_create_rollup('r', 'SELECT count(*) FROM hits')$$);
RESET ROLE;
SET client_min_messages = warning;
DROP OWNED BY regress_keeper, regress_writer CASCADE;
DROP ROLE regress_keeper, regress_writer;
