-- complain if script is sourced in psql, rather than via ALTER EXTENSION
\echo Use "ALTER EXTENSION hyperbit UPDATE TO '0.2.0'" to load this file. \quit

-- The planner's statistics

ALTER FUNCTION hyperbit_analyze(regclass, text[]) RESET ALL;
ALTER FUNCTION hyperbit_forget(regclass) RESET ALL;

-- This table no longer goes into dumps. Only leaving the extension takes it off that list.
ALTER EXTENSION hyperbit DROP TABLE hyperbit_dump;
ALTER EXTENSION hyperbit ADD TABLE hyperbit_dump;
ALTER TABLE hyperbit_dump DROP CONSTRAINT stays_empty;

CREATE PROCEDURE hyperbit_refresh() AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON PROCEDURE hyperbit_refresh() IS 'measure again whatever is stale and the caller owns';

-- Every dump must be able to read the tables that carry statistics, whatever has been revoked in the
-- extension's own schema and whatever that is renamed to. So they have a schema to themselves.
CREATE SCHEMA hyperbit_internal;
GRANT USAGE ON SCHEMA hyperbit_internal TO PUBLIC;
COMMENT ON SCHEMA hyperbit_internal IS 'internal: statistics of the hyperbit extension';

CREATE TABLE hyperbit_internal.expressions (
    relid oid NOT NULL,
    inherited boolean NOT NULL,
    fingerprint bigint NOT NULL,
    n_distinct float8 NOT NULL,
    CONSTRAINT expressions_pkey PRIMARY KEY (relid, inherited, fingerprint)
) USING heap;
COMMENT ON TABLE hyperbit_internal.expressions IS
    'internal: distinct counts of expressions and column groups';
ALTER TABLE hyperbit_internal.expressions ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.expressions
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.expressions ENABLE REPLICA TRIGGER discard_replicated;

-- Always empty. A dump gives it the entries that its user may see, by name, and in a restore a
-- trigger files them in the catalog under their new numbers.
CREATE TABLE hyperbit_internal.hyperbit_dump (LIKE hyperbit_dump) USING heap;
COMMENT ON TABLE hyperbit_internal.hyperbit_dump IS 'internal: carries statistics through pg_dump';
CREATE TRIGGER restore_entry BEFORE INSERT ON hyperbit_internal.hyperbit_dump
    FOR EACH ROW EXECUTE FUNCTION hyperbit_restore_entry();
ALTER TABLE hyperbit_internal.hyperbit_dump ENABLE ALWAYS TRIGGER restore_entry;

CREATE FUNCTION hyperbit_internal.dumped_entries() RETURNS SETOF hyperbit_internal.hyperbit_dump
    AS 'MODULE_PATHNAME', 'hyperbit_dumped_entries' LANGUAGE C STABLE;
COMMENT ON FUNCTION hyperbit_internal.dumped_entries() IS
    'internal: statistics of the tables that a dump holds';
SELECT pg_catalog.pg_extension_config_dump('hyperbit_internal.hyperbit_dump'::regclass,
    'WHERE false UNION ALL SELECT * FROM hyperbit_internal.dumped_entries()'::text);

-- A restore may disable triggers, but not constraints.
CREATE FUNCTION hyperbit_internal.restore(record) RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_restore_unguarded' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.restore(record) IS
    'internal: files a dumped row that no trigger has caught';
ALTER TABLE hyperbit_dump
    ADD CONSTRAINT restored CHECK (hyperbit_internal.restore(hyperbit_dump.*));
ALTER TABLE hyperbit_internal.hyperbit_dump
    ADD CONSTRAINT restored CHECK (hyperbit_internal.restore(hyperbit_dump.*));

-- ALTER DEFAULT PRIVILEGES may have granted anything to anyone, or have revoked it.
DO $$
DECLARE
    private regclass;
    grantee text;
BEGIN
    FOR private, grantee IN
        SELECT DISTINCT c.oid, CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM pg_catalog.pg_class AS c, pg_catalog.aclexplode(c.relacl) AS a
        WHERE a.grantee <> c.relowner AND (c.oid = 'hyperbit_catalog'::regclass::oid
            OR c.relnamespace = 'hyperbit_internal'::regnamespace::oid)
    LOOP
        EXECUTE 'REVOKE ALL ON ' || private::text || ' FROM ' || grantee;
    END LOOP;
END
$$;
GRANT SELECT, INSERT ON hyperbit_internal.hyperbit_dump TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA hyperbit_internal TO PUBLIC;
