-- complain if script is sourced in psql, rather than via ALTER EXTENSION
\echo Use "ALTER EXTENSION hyperbit UPDATE TO '0.3.0'" to load this file. \quit

-- Statistics

-- This changes nothing, but waits for whoever is writing a sample, and tells other sessions to look
-- for our tables again.
ALTER TABLE hyperbit_internal.samples ALTER sample SET STORAGE external;

-- Row security doesn't cover a TOAST table, so a sample is cut into pieces that are stored in line.
-- Part 0 has its values, and each other part the column of that number.
CREATE UNLOGGED TABLE hyperbit_internal.sample_pieces (
    relid oid NOT NULL,
    part smallint NOT NULL,
    columns smallint[] NOT NULL,
    choice oid NOT NULL,
    piece integer NOT NULL,
    bytes bytea NOT NULL,
    CONSTRAINT sample_pieces_pkey PRIMARY KEY (relid, part, columns, piece)
) USING heap;
ALTER TABLE hyperbit_internal.sample_pieces
    ALTER columns SET STORAGE plain,
    ALTER bytes SET STORAGE plain,
    ALTER bytes SET STATISTICS 0,
    ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE hyperbit_internal.sample_pieces IS 'internal: the rows that samples hold';

-- Part 0 may have columns after its values, so a sample that was stored whole is that part.
INSERT INTO hyperbit_internal.sample_pieces
SELECT relid, 0, columns, choice, piece, pg_catalog.substr(sample, piece * 3900 + 1, 3900)
FROM hyperbit_internal.samples,
    pg_catalog.generate_series(0, (pg_catalog.length(sample) - 1) / 3900) AS piece;

-- A session that still has the old library passes over an empty sample, but would fail on NULL.
UPDATE hyperbit_internal.samples SET sample = ''::bytea;

CREATE FUNCTION hyperbit_analyze_joins(queries text[])
    RETURNS TABLE (
        key_group bigint, schemaname name, tablename name, columns text[], row_count bigint,
        sampled_rows bigint, bytes bigint
    )
    AS 'MODULE_PATHNAME', 'hyperbit_analyze_workload' LANGUAGE C VOLATILE ROWS 20;
COMMENT ON FUNCTION hyperbit_analyze_joins(text[]) IS
    'sample the join keys of many queries, skipping whatever cannot be used';

-- A key's column with a negative number is one of these expressions.
CREATE TABLE hyperbit_internal.computed_keys (
    relid oid NOT NULL,
    number smallint NOT NULL,
    expression text NOT NULL,
    type_oid oid NOT NULL,
    collation_oid oid NOT NULL,
    CONSTRAINT computed_keys_pkey PRIMARY KEY (relid, number)
) USING heap;
COMMENT ON TABLE hyperbit_internal.computed_keys IS 'internal: expressions that are joined';
ALTER TABLE hyperbit_internal.computed_keys ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.computed_keys
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.computed_keys ENABLE REPLICA TRIGGER discard_replicated;

-- Roll-ups

CREATE FUNCTION hyperbit_create_rollup(name text, query text) RETURNS regclass
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_create_rollup(text, text) IS
    'make a view with the rows of a grouping query, which keeps itself current';

CREATE FUNCTION hyperbit_rebuild_rollup(rollup regclass, condition text) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_rebuild_rollup(regclass, text) IS
    'replace the groups whose keys meet a condition with what the table holds now';

CREATE FUNCTION hyperbit_drop_rollup(rollup regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_drop_rollup(regclass) IS 'remove a roll-up, and its triggers';

CREATE FUNCTION hyperbit_internal.rollups()
    RETURNS TABLE (
        rollup regclass, relation regclass, source regclass, parts_table regclass, time_zone text,
        parts bigint, unfolded_parts bigint, updated_rows bigint, deleted_rows bigint,
        is_maintained boolean
    )
    AS 'MODULE_PATHNAME', 'hyperbit_rollups' LANGUAGE C STABLE ROWS 10;
COMMENT ON FUNCTION hyperbit_internal.rollups() IS 'internal: roll-ups that the user may read';

CREATE VIEW hyperbit_rollups AS
    SELECT rollup, relation, pg_catalog.pg_get_viewdef(source::oid) AS query, time_zone,
           pg_catalog.pg_total_relation_size(parts_table) AS bytes, parts, unfolded_parts,
           updated_rows, deleted_rows, is_maintained, parts_table
    FROM hyperbit_internal.rollups();
GRANT SELECT ON hyperbit_rollups TO PUBLIC;
COMMENT ON VIEW hyperbit_rollups IS 'roll-ups made by hyperbit_create_rollup';

-- A view that calls this is a roll-up. The planner folds the call away.
CREATE FUNCTION hyperbit_internal.is_rollup(source regclass, settings text[]) RETURNS boolean
    LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN true;
COMMENT ON FUNCTION hyperbit_internal.is_rollup(regclass, text[]) IS
    'internal: names a roll-up''s query and settings';

CREATE FUNCTION hyperbit_internal.unite_trans(internal, sketch) RETURNS internal
    AS 'MODULE_PATHNAME', 'hyperbit_unite_trans' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_internal.unite_trans(internal, sketch) IS 'aggregate transition function';

CREATE FUNCTION hyperbit_internal.unite_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME', 'hyperbit_unite_final' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_internal.unite_final(internal) IS 'aggregate final function';

CREATE AGGREGATE hyperbit_internal.unite(sketch) (
    SFUNC = hyperbit_internal.unite_trans, STYPE = internal, SSPACE = 2560,
    FINALFUNC = hyperbit_internal.unite_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hyperbit_internal.unite(sketch) IS 'internal: unites the parts of a roll-up''s group';

CREATE FUNCTION hyperbit_internal.note_insert(regclass, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_insert' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.note_insert(regclass, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.note_update(regclass, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_update' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.note_update(regclass, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.note_delete(regclass, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_delete' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.note_delete(regclass, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.flush_rollups() RETURNS trigger
    AS 'MODULE_PATHNAME', 'hyperbit_flush_rollups' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.flush_rollups() IS 'internal: stores a statement''s parts';

CREATE TABLE hyperbit_internal.detached_partitions (
    rollup oid NOT NULL,
    relid oid NOT NULL,
    moment bigint[] NOT NULL,
    CONSTRAINT detached_partitions_pkey PRIMARY KEY (rollup, relid)
) USING heap;
COMMENT ON TABLE hyperbit_internal.detached_partitions IS
    'internal: former partitions whose rows are in a roll-up';
CREATE TRIGGER discard_replicated
    BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.detached_partitions
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.detached_partitions ENABLE REPLICA TRIGGER discard_replicated;

CREATE FUNCTION hyperbit_internal.before_command() RETURNS void
    AS 'MODULE_PATHNAME', 'hyperbit_before_command' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.before_command() IS 'internal: notes how the roll-ups are';

CREATE FUNCTION hyperbit_internal.after_command() RETURNS void
    AS 'MODULE_PATHNAME', 'hyperbit_after_command' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.after_command() IS 'internal: keeps each roll-up whole';

CREATE FUNCTION hyperbit_internal.after_change(relation oid, command pg_ddl_command) RETURNS void
    AS 'MODULE_PATHNAME', 'hyperbit_after_change' LANGUAGE C VOLATILE STRICT;
COMMENT ON FUNCTION hyperbit_internal.after_change(oid, pg_ddl_command) IS
    'internal: follows a table''s partitions';

-- A database that has no roll-up must not need the library for its commands. An old snapshot can't
-- tell that it has none.
CREATE FUNCTION hyperbit_internal.follow_command() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') = 'read committed' AND NOT EXISTS (
        SELECT FROM pg_depend
        WHERE classid = 'pg_trigger'::regclass AND refclassid = 'pg_proc'::regclass
            AND refobjid = ANY (ARRAY(SELECT oid FROM pg_proc WHERE proname = 'flush_rollups'))
    ) AND (TG_EVENT = 'ddl_command_start' OR current_setting('hyperbit_internal.noted', true) IS DISTINCT FROM 'on')
    THEN
        RETURN;
    ELSIF TG_EVENT = 'ddl_command_start' THEN
        PERFORM hyperbit_internal.before_command(), set_config('hyperbit_internal.noted', 'on', true);
    ELSE
        PERFORM hyperbit_internal.after_command();
        PERFORM hyperbit_internal.after_change(objid, command) FROM pg_event_trigger_ddl_commands()
        WHERE classid = 'pg_class'::regclass;
    END IF;
END
$$;
COMMENT ON FUNCTION hyperbit_internal.follow_command() IS 'internal: tells roll-ups of commands';

CREATE EVENT TRIGGER hyperbit_before_command ON ddl_command_start
    WHEN TAG IN ('ALTER FOREIGN TABLE', 'ALTER TABLE', 'ALTER VIEW', 'CREATE FOREIGN TABLE', 'CREATE SCHEMA',
                 'CREATE TABLE', 'CREATE VIEW', 'DROP AGGREGATE', 'DROP COLLATION', 'DROP DOMAIN',
                 'DROP FUNCTION', 'DROP OPERATOR', 'DROP ROUTINE', 'DROP SCHEMA', 'DROP TABLE', 'DROP TYPE',
                 'DROP VIEW')
    EXECUTE FUNCTION hyperbit_internal.follow_command();
ALTER EVENT TRIGGER hyperbit_before_command ENABLE ALWAYS;

CREATE EVENT TRIGGER hyperbit_after_command ON ddl_command_end
    WHEN TAG IN ('ALTER FOREIGN TABLE', 'ALTER TABLE', 'ALTER VIEW', 'CREATE FOREIGN TABLE', 'CREATE SCHEMA',
                 'CREATE TABLE', 'CREATE VIEW', 'DROP AGGREGATE', 'DROP COLLATION', 'DROP DOMAIN',
                 'DROP FUNCTION', 'DROP OPERATOR', 'DROP ROUTINE', 'DROP SCHEMA', 'DROP TABLE', 'DROP TYPE',
                 'DROP VIEW')
    EXECUTE FUNCTION hyperbit_internal.follow_command();
ALTER EVENT TRIGGER hyperbit_after_command ENABLE ALWAYS;

COMMENT ON PROCEDURE hyperbit_refresh() IS
    'fold the caller''s roll-ups, and measure again whatever of theirs is stale';

-- Privileges

-- ALTER DEFAULT PRIVILEGES may have granted anything to anyone.
DO $$
DECLARE
    private text;
    grantee text;
BEGIN
    FOR private, grantee IN
        SELECT DISTINCT c.oid::regclass::text,
            CASE a.grantee WHEN 0::pg_catalog.oid THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM pg_catalog.pg_class AS c, pg_catalog.aclexplode(c.relacl) AS a
        WHERE c.relnamespace = 'hyperbit_internal'::regnamespace::oid AND a.grantee <> c.relowner
            AND c.relname IN ('sample_pieces'::name, 'computed_keys'::name, 'detached_partitions'::name)
    LOOP
        EXECUTE 'REVOKE ALL ON ' || private || ' FROM ' || grantee;
    END LOOP;
END
$$;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA hyperbit_internal TO PUBLIC;
REVOKE EXECUTE ON FUNCTION hyperbit_internal.before_command(), hyperbit_internal.after_command(),
    hyperbit_internal.after_change(oid, pg_ddl_command), hyperbit_internal.follow_command() FROM PUBLIC;

-- The support functions of the aggregates' moving forms, for windows

CREATE FUNCTION hyperbit_window_add(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_window_add(internal, anycompatible) IS
    'moving aggregate transition function';

CREATE FUNCTION hyperbit_window_add(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_window_add(internal, anycompatible, integer) IS
    'moving aggregate transition function';

CREATE FUNCTION hyperbit_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_window_final(internal) IS 'moving aggregate final function';

CREATE FUNCTION hll_window_add(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hll_window_add(internal, anycompatible) IS
    'moving aggregate transition function';

CREATE FUNCTION hll_window_add(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hll_window_add(internal, anycompatible, integer) IS
    'moving aggregate transition function';

CREATE FUNCTION hll_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hll_window_final(internal) IS 'moving aggregate final function';

CREATE FUNCTION pghll_window_add(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION pghll_window_add(internal, anycompatible) IS
    'moving aggregate transition function';

CREATE FUNCTION pghll_window_add(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION pghll_window_add(internal, anycompatible, integer) IS
    'moving aggregate transition function';

CREATE FUNCTION pghll_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION pghll_window_final(internal) IS 'moving aggregate final function';

CREATE FUNCTION approx_count_distinct_window_add(internal, anycompatible, float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION approx_count_distinct_window_add(internal, anycompatible, float8) IS
    'moving aggregate transition function';

CREATE FUNCTION approx_count_distinct_window_final(internal) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION approx_count_distinct_window_final(internal) IS
    'moving aggregate final function';

CREATE FUNCTION sketch_window_remove(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_window_remove(internal, anycompatible) IS
    'moving aggregate inverse function';

CREATE FUNCTION sketch_window_remove(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_window_remove(internal, anycompatible, integer) IS
    'moving aggregate inverse function';

CREATE FUNCTION sketch_window_remove(internal, anycompatible, float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_window_remove(internal, anycompatible, float8) IS
    'moving aggregate inverse function';

CREATE FUNCTION sketch_union_window_add(internal, sketch) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_union_window_add(internal, sketch) IS
    'moving aggregate transition function';

CREATE FUNCTION sketch_union_window_remove(internal, sketch) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_union_window_remove(internal, sketch) IS
    'moving aggregate inverse function';

CREATE FUNCTION sketch_union_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_union_window_final(internal) IS 'moving aggregate final function';

CREATE OR REPLACE AGGREGATE approx_count_distinct(anycompatible) (
    SFUNC = hyperbit_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = approx_count_distinct_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hyperbit_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = approx_count_distinct_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE approx_count_distinct(anycompatible, integer) (
    SFUNC = hyperbit_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = approx_count_distinct_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hyperbit_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = approx_count_distinct_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE approx_count_distinct(anycompatible, float8) (
    SFUNC = approx_count_distinct_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = approx_count_distinct_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = approx_count_distinct_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = approx_count_distinct_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE hyperbit_agg(anycompatible) (
    SFUNC = hyperbit_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = hyperbit_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hyperbit_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = hyperbit_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE hyperbit_agg(anycompatible, integer) (
    SFUNC = hyperbit_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = hyperbit_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hyperbit_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = hyperbit_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE hll_agg(anycompatible) (
    SFUNC = hll_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = hll_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hll_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hll_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = hll_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE hll_agg(anycompatible, integer) (
    SFUNC = hll_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = hll_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hll_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hll_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = hll_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE pghll_agg(anycompatible) (
    SFUNC = pghll_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = pghll_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = pghll_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = pghll_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = pghll_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE pghll_agg(anycompatible, integer) (
    SFUNC = pghll_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = pghll_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = pghll_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = pghll_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = pghll_window_final, PARALLEL = SAFE
);

CREATE OR REPLACE AGGREGATE sketch_union_agg(sketch) (
    SFUNC = sketch_union_agg_trans, STYPE = internal, SSPACE = 10240,
    FINALFUNC = hyperbit_agg_final, COMBINEFUNC = sketch_union_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = sketch_union_window_add, MINVFUNC = sketch_union_window_remove, MSTYPE = internal,
    MFINALFUNC = sketch_union_window_final, PARALLEL = SAFE
);

-- Apache DataSketches

CREATE FUNCTION sketch_from_datasketches(bytes bytea) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_from_datasketches(bytea) IS 'read the bytes of a DataSketches HLL sketch';

CREATE FUNCTION sketch_to_datasketches(sketch sketch) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_to_datasketches(sketch) IS 'write the bytes of a DataSketches HLL sketch';

CREATE FUNCTION datasketches_agg_trans(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION datasketches_agg_trans(internal, anycompatible) IS
    'aggregate transition function';

CREATE FUNCTION datasketches_agg_trans(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION datasketches_agg_trans(internal, anycompatible, integer) IS
    'aggregate transition function';

CREATE FUNCTION datasketches_agg_serial(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_agg_serial(internal) IS 'aggregate serial function';

CREATE FUNCTION datasketches_agg_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_agg_final(internal) IS 'aggregate final function';

CREATE FUNCTION datasketches_window_add(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_window_add(internal, anycompatible) IS
    'moving aggregate transition function';

CREATE FUNCTION datasketches_window_add(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_window_add(internal, anycompatible, integer) IS
    'moving aggregate transition function';

CREATE FUNCTION datasketches_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_window_final(internal) IS 'moving aggregate final function';

CREATE AGGREGATE datasketches_agg(anycompatible) (
    SFUNC = datasketches_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = datasketches_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = datasketches_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = datasketches_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = datasketches_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE datasketches_agg(anycompatible) IS
    'hll sketch of the values, hashed as DataSketches does';

CREATE AGGREGATE datasketches_agg(anycompatible, integer) (
    SFUNC = datasketches_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = datasketches_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = datasketches_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = datasketches_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = datasketches_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE datasketches_agg(anycompatible, integer) IS
    'hll sketch of the values, hashed as DataSketches does, at a precision';
