-- complain if script is sourced in psql, rather than via ALTER EXTENSION
\echo Use "ALTER EXTENSION hyperbit UPDATE TO '0.4.0'" to load this file. \quit

COMMENT ON PROCEDURE hyperbit_refresh() IS
    'fold and check the caller''s roll-ups, and measure again whatever of theirs is stale';

-- Roll-ups

DROP EVENT TRIGGER hyperbit_before_command, hyperbit_after_command;
DROP FUNCTION hyperbit_internal.follow_command(), hyperbit_internal.before_command(),
    hyperbit_internal.after_command(), hyperbit_internal.after_change(oid, pg_ddl_command);

DROP FUNCTION hyperbit_create_rollup(text, text);
CREATE FUNCTION hyperbit_create_rollup(
    name text, query text, keep_history boolean DEFAULT true, with_data boolean DEFAULT true,
    if_not_exists boolean DEFAULT false
) RETURNS regclass
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_create_rollup(text, text, boolean, boolean, boolean) IS
    'make a view with the rows of a grouping query, which keeps itself current';

CREATE FUNCTION hyperbit_alter_rollup(rollup regclass, query text) RETURNS regclass
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_alter_rollup(regclass, text) IS 'give a roll-up a new query, and keep its history';

CREATE FUNCTION hyperbit_check_rollup(rollup regclass) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_check_rollup(regclass) IS
    'compare a roll-up with its table, and return how many groups differ';

CREATE FUNCTION hyperbit_accept_rollup(rollup regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_accept_rollup(regclass) IS
    'vouch for the pruned groups of a roll-up that no check can verify';

CREATE FUNCTION hyperbit_internal.rollup_health()
    RETURNS TABLE (
        rollup regclass, relation regclass, source regclass, parts_table regclass, time_zone text,
        parts bigint, unfolded_parts bigint, updated_rows bigint, deleted_rows bigint,
        is_maintained boolean, problem text, keeps_history boolean, answers_queries boolean
    )
    AS 'MODULE_PATHNAME', 'hyperbit_rollups' LANGUAGE C STABLE ROWS 10;
COMMENT ON FUNCTION hyperbit_internal.rollup_health() IS 'internal: roll-ups that the user may see';

CREATE OR REPLACE VIEW hyperbit_rollups AS
    SELECT rollup, relation, pg_catalog.pg_get_viewdef(source::oid) AS query, time_zone,
           pg_catalog.pg_total_relation_size(parts_table) AS bytes, parts, unfolded_parts,
           updated_rows, deleted_rows, is_maintained, parts_table, keeps_history, answers_queries, problem
    FROM hyperbit_internal.rollup_health();
DROP FUNCTION hyperbit_internal.rollups();

-- A roll-up's view calls this, and so carries the roll-up's record through a dump.
CREATE OR REPLACE FUNCTION hyperbit_internal.is_rollup(source regclass, settings text[]) RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_is_rollup' LANGUAGE C STABLE PARALLEL SAFE;

-- The same for the triggers of format 2, which have a number in place of the view.
CREATE FUNCTION hyperbit_internal.capture_insert(bigint, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_insert' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.capture_insert(bigint, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.capture_update(bigint, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_update' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.capture_update(bigint, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.capture_delete(bigint, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_delete' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.capture_delete(bigint, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.edit_history() RETURNS trigger
    AS 'MODULE_PATHNAME', 'hyperbit_edit_history' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.edit_history() IS 'internal: inserts into a roll-up, or deletes from one';

CREATE FUNCTION hyperbit_internal.note_parts() RETURNS trigger
    AS 'MODULE_PATHNAME', 'hyperbit_note_parts' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.note_parts() IS 'internal: notes that SQL changes a roll-up''s parts';

CREATE TABLE hyperbit_internal.rollup_records (
    rollup oid NOT NULL,
    format smallint NOT NULL,
    id bigint NOT NULL,
    source oid NOT NULL,
    parts oid NOT NULL,
    relid oid NOT NULL,
    columns smallint[] NOT NULL,
    time_column smallint,
    settings text[] NOT NULL,
    keeps_history boolean NOT NULL,
    counts_values boolean NOT NULL,
    CONSTRAINT rollup_records_pkey PRIMARY KEY (rollup)
) USING heap;
COMMENT ON TABLE hyperbit_internal.rollup_records IS 'internal: the objects and settings of each roll-up';
ALTER TABLE hyperbit_internal.rollup_records ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.rollup_records
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.rollup_records ENABLE REPLICA TRIGGER discard_replicated;

-- The library writes this table by column position. The times are the ends of ranges.
CREATE TABLE hyperbit_internal.rollup_marks (
    rollup oid NOT NULL,
    id bigint NOT NULL,
    reason text NOT NULL,
    times bigint[] NOT NULL,
    row_count bigint NOT NULL,
    CONSTRAINT rollup_marks_pkey PRIMARY KEY (rollup, id)
) USING heap;
COMMENT ON TABLE hyperbit_internal.rollup_marks IS 'internal: where a roll-up may differ from its table';
ALTER TABLE hyperbit_internal.rollup_marks ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.rollup_marks
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.rollup_marks ENABLE REPLICA TRIGGER discard_replicated;

CREATE TABLE hyperbit_internal.rollup_members (
    rollup oid NOT NULL,
    relid oid NOT NULL,
    relfilenode oid,
    times bigint[] NOT NULL,
    CONSTRAINT rollup_members_pkey PRIMARY KEY (rollup, relid)
) USING heap;
COMMENT ON TABLE hyperbit_internal.rollup_members IS 'internal: the tables whose rows a roll-up has';
ALTER TABLE hyperbit_internal.rollup_members ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.rollup_members
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.rollup_members ENABLE REPLICA TRIGGER discard_replicated;

CREATE FUNCTION hyperbit_internal.check_command() RETURNS event_trigger
    AS 'MODULE_PATHNAME', 'hyperbit_check_command' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.check_command() IS 'internal: prepares roll-ups for a command, or refuses it';

CREATE FUNCTION hyperbit_internal.follow_drops() RETURNS void
    AS 'MODULE_PATHNAME', 'hyperbit_follow_drops' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.follow_drops() IS 'internal: drops what is left of a roll-up';

CREATE FUNCTION hyperbit_internal.follow_object(oid, oid, integer, text, pg_ddl_command) RETURNS void
    AS 'MODULE_PATHNAME', 'hyperbit_follow_object' LANGUAGE C VOLATILE STRICT;
COMMENT ON FUNCTION hyperbit_internal.follow_object(oid, oid, integer, text, pg_ddl_command) IS
    'internal: follows a change to an object that a roll-up may use';

-- A database that has no roll-up must not need the library for its commands. The library enables
-- hyperbit_before_command while there is one, though an old snapshot can't tell. A restored roll-up
-- is first heard of when one of its triggers is created.
CREATE FUNCTION hyperbit_internal.follow_command() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') = 'read committed'
        AND NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'hyperbit_before_command' AND evtenabled <> 'D')
    THEN
        IF TG_TAG <> 'CREATE TRIGGER' THEN
            RETURN;
        ELSIF NOT EXISTS (
            SELECT FROM pg_event_trigger_ddl_commands()
            JOIN pg_trigger AS t ON t.oid = objid JOIN pg_proc AS p ON p.oid = tgfoid
            WHERE proname = 'flush_rollups'
        ) THEN
            RETURN;
        END IF;
    END IF;
    IF TG_EVENT = 'sql_drop' THEN
        PERFORM hyperbit_internal.follow_drops();
    ELSE
        PERFORM hyperbit_internal.follow_object(classid, objid, objsubid, command_tag, command)
        FROM pg_event_trigger_ddl_commands();
    END IF;
END
$$;
COMMENT ON FUNCTION hyperbit_internal.follow_command() IS 'internal: tells roll-ups of commands';

CREATE EVENT TRIGGER hyperbit_before_command ON ddl_command_start WHEN TAG IN ('ALTER TABLE', 'DROP VIEW')
    EXECUTE FUNCTION hyperbit_internal.check_command();
ALTER EVENT TRIGGER hyperbit_before_command DISABLE;

CREATE EVENT TRIGGER hyperbit_after_command ON ddl_command_end
    WHEN TAG IN ('ALTER FOREIGN TABLE', 'ALTER SUBSCRIPTION', 'ALTER TABLE', 'ALTER TYPE', 'ALTER VIEW',
                 'CREATE FOREIGN TABLE', 'CREATE FUNCTION', 'CREATE INDEX', 'CREATE RULE', 'CREATE SCHEMA',
                 'CREATE SUBSCRIPTION', 'CREATE TABLE', 'CREATE TRIGGER', 'CREATE VIEW')
    EXECUTE FUNCTION hyperbit_internal.follow_command();
ALTER EVENT TRIGGER hyperbit_after_command ENABLE ALWAYS;

-- Privileges

-- ALTER DEFAULT PRIVILEGES may have granted anything to anyone, or have revoked it.
DO $$
DECLARE
    private text;
    grantee text;
BEGIN
    FOR private, grantee IN
        SELECT DISTINCT c.oid::regclass::text,
            CASE a.grantee WHEN 0::pg_catalog.oid THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM pg_catalog.pg_class AS c, pg_catalog.aclexplode(relacl) AS a
        WHERE relnamespace = 'hyperbit_internal'::regnamespace::oid
            AND pg_catalog.starts_with(relname::text, 'rollup_'::text) AND a.grantee <> relowner
    LOOP
        EXECUTE 'REVOKE ALL ON ' || private || ' FROM ' || grantee;
    END LOOP;
END
$$;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA hyperbit_internal TO PUBLIC;
REVOKE EXECUTE ON FUNCTION hyperbit_internal.check_command(), hyperbit_internal.follow_drops(),
    hyperbit_internal.follow_object(oid, oid, integer, text, pg_ddl_command), hyperbit_internal.follow_command()
    FROM PUBLIC;

-- The roll-ups that 0.3.0 made

CREATE FUNCTION hyperbit_internal.upgrade_rollups() RETURNS void
    AS 'MODULE_PATHNAME', 'hyperbit_upgrade_rollups' LANGUAGE C VOLATILE;
SELECT hyperbit_internal.upgrade_rollups();
DROP FUNCTION hyperbit_internal.upgrade_rollups();
DROP TABLE hyperbit_internal.detached_partitions;

-- This comes last, so that it doesn't blame those commands for what a user has added to a table of parts.
CREATE EVENT TRIGGER hyperbit_after_drop ON sql_drop EXECUTE FUNCTION hyperbit_internal.follow_command();
ALTER EVENT TRIGGER hyperbit_after_drop ENABLE ALWAYS;
