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

CREATE TABLE hyperbit_internal.keys (
    relid oid NOT NULL,
    columns smallint[] NOT NULL,
    key_group oid NOT NULL,
    CONSTRAINT keys_pkey PRIMARY KEY (relid, columns)
) USING heap;
COMMENT ON TABLE hyperbit_internal.keys IS 'internal: join keys, and the groups that they are in';
ALTER TABLE hyperbit_internal.keys ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.keys
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.keys ENABLE REPLICA TRIGGER discard_replicated;

-- Samples are copies of users' rows. Being unlogged keeps them out of every kind of replication.
CREATE UNLOGGED TABLE hyperbit_internal.samples (
    relid oid NOT NULL,
    columns smallint[] NOT NULL,
    choice oid NOT NULL,
    analyzed_at timestamptz NOT NULL,
    row_count bigint NOT NULL,
    storage bigint NOT NULL,
    changes bigint NOT NULL,
    estimated_rows float8 NOT NULL,
    hashed_as text NOT NULL,
    sampled_columns smallint[] NOT NULL,
    sampled_rows bigint NOT NULL,
    bytes bigint NOT NULL,
    sample bytea NOT NULL,
    CONSTRAINT samples_pkey PRIMARY KEY (relid, columns)
) USING heap;
ALTER TABLE hyperbit_internal.samples ALTER sample SET STORAGE external;
COMMENT ON TABLE hyperbit_internal.samples IS 'internal: samples made by hyperbit_analyze_joins';
ALTER TABLE hyperbit_internal.samples ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION hyperbit_analyze_joins(query text DEFAULT NULL)
    RETURNS TABLE (
        key_group bigint, schemaname name, tablename name, columns text[], row_count bigint,
        sampled_rows bigint, bytes bigint
    )
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE ROWS 20;
COMMENT ON FUNCTION hyperbit_analyze_joins(text) IS
    'sample the join keys of a query, which is not run, or else of the caller''s foreign keys';

CREATE FUNCTION hyperbit_internal.join_keys()
    RETURNS TABLE (
        key_group bigint, schemaname name, tablename name, columns text[], row_count bigint,
        sampled_rows bigint, bytes bigint, analyzed_at timestamptz, stale_reason text
    )
    AS 'MODULE_PATHNAME', 'hyperbit_join_keys' LANGUAGE C STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION hyperbit_internal.join_keys() IS 'internal: keys that the user may see';

CREATE VIEW hyperbit_join_keys AS
    SELECT key_group, schemaname, tablename, columns, row_count, sampled_rows, bytes,
           analyzed_at, pg_catalog.statement_timestamp() - analyzed_at AS age,
           stale_reason IS NOT NULL AS stale, stale_reason
    FROM hyperbit_internal.join_keys();
GRANT SELECT ON hyperbit_join_keys TO PUBLIC;
COMMENT ON VIEW hyperbit_join_keys IS 'keys sampled by hyperbit_analyze_joins';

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

-- Likewise for the key groups, whose samples are never dumped.
CREATE TABLE hyperbit_internal.hyperbit_dump_keys (
    schemaname name,
    tablename name,
    columns text[],
    joined_schemaname name,
    joined_tablename name,
    joined_columns text[]
) USING heap;
COMMENT ON TABLE hyperbit_internal.hyperbit_dump_keys IS 'internal: carries key groups through pg_dump';
CREATE TRIGGER restore_entry BEFORE INSERT ON hyperbit_internal.hyperbit_dump_keys
    FOR EACH ROW EXECUTE FUNCTION hyperbit_restore_entry();
ALTER TABLE hyperbit_internal.hyperbit_dump_keys ENABLE ALWAYS TRIGGER restore_entry;

CREATE FUNCTION hyperbit_internal.dumped_keys() RETURNS SETOF hyperbit_internal.hyperbit_dump_keys
    AS 'MODULE_PATHNAME', 'hyperbit_dumped_keys' LANGUAGE C STABLE;
COMMENT ON FUNCTION hyperbit_internal.dumped_keys() IS 'internal: keys of the tables that a dump holds';
SELECT pg_catalog.pg_extension_config_dump('hyperbit_internal.hyperbit_dump_keys'::regclass,
    'WHERE false UNION ALL SELECT * FROM hyperbit_internal.dumped_keys()'::text);

-- A restore may disable triggers, but not constraints.
CREATE FUNCTION hyperbit_internal.restore(record) RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_restore_unguarded' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.restore(record) IS
    'internal: files a dumped row that no trigger has caught';
ALTER TABLE hyperbit_dump
    ADD CONSTRAINT restored CHECK (hyperbit_internal.restore(hyperbit_dump.*));
ALTER TABLE hyperbit_internal.hyperbit_dump
    ADD CONSTRAINT restored CHECK (hyperbit_internal.restore(hyperbit_dump.*));
ALTER TABLE hyperbit_internal.hyperbit_dump_keys
    ADD CONSTRAINT restored CHECK (hyperbit_internal.restore(hyperbit_dump_keys.*));

-- ALTER DEFAULT PRIVILEGES may have granted anything to anyone, or have revoked it.
DO $$
DECLARE
    private text;
    grantee text;
BEGIN
    FOR private, grantee IN
        SELECT DISTINCT name,
            CASE a.grantee WHEN 0::pg_catalog.oid THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM (
            SELECT 'TABLE ' || oid::regclass::text, relowner, relacl FROM pg_catalog.pg_class
            WHERE oid = 'hyperbit_catalog'::regclass::oid
                OR relnamespace = 'hyperbit_internal'::regnamespace::oid
            UNION ALL
            SELECT 'SCHEMA hyperbit_internal', nspowner, nspacl FROM pg_catalog.pg_namespace
            WHERE nspname = 'hyperbit_internal'::name
        ) AS objects (name, owner, acl), pg_catalog.aclexplode(acl) AS a
        WHERE a.grantee <> owner
    LOOP
        EXECUTE 'REVOKE ALL ON ' || private || ' FROM ' || grantee;
    END LOOP;
END
$$;
GRANT USAGE ON SCHEMA hyperbit_internal TO PUBLIC;
GRANT SELECT, INSERT ON hyperbit_internal.hyperbit_dump, hyperbit_internal.hyperbit_dump_keys
    TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA hyperbit_internal TO PUBLIC;

-- Functions and aggregates

-- Without these, PostgreSQL's own || would silently join a sketch's hex with the text.
CREATE FUNCTION sketch_text_concat(sketch, text) RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_text_concat(sketch, text) IS 'implementation of || operator';

CREATE FUNCTION text_sketch_concat(text, sketch) RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION text_sketch_concat(text, sketch) IS 'implementation of || operator';

CREATE OPERATOR || (LEFTARG = sketch, RIGHTARG = text, FUNCTION = sketch_text_concat);
COMMENT ON OPERATOR || (sketch, text) IS 'join as text, and warn that no value is added';

CREATE OPERATOR || (LEFTARG = text, RIGHTARG = sketch, FUNCTION = text_sketch_concat);
COMMENT ON OPERATOR || (text, sketch) IS 'join as text, and warn that no value is added';

CREATE FUNCTION sketch_intersection_count(sketches sketch[]) RETURNS bigint
    AS 'MODULE_PATHNAME', 'sketch_array_intersection_count'
    LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 5000;
COMMENT ON FUNCTION sketch_intersection_count(sketch[]) IS
    'estimated number of values in all of up to 8 sketches';

CREATE FUNCTION sketch_intersection_bounds(
    sketches sketch[], OUT lower bigint, OUT estimate bigint, OUT upper bigint
)
    AS 'MODULE_PATHNAME', 'sketch_array_intersection_bounds'
    LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION sketch_intersection_bounds(sketch[]) IS
    '95 % interval for the number of values in all of up to 8 sketches';

-- This has a name of its own, or sketch_intersection_bounds($1, $2) would be ambiguous.
CREATE FUNCTION sketch_intersection_bounds_at(
    sketches sketch[], confidence float8, OUT lower bigint, OUT estimate bigint, OUT upper bigint
)
    AS 'MODULE_PATHNAME', 'sketch_array_intersection_bounds'
    LANGUAGE C IMMUTABLE PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION sketch_intersection_bounds_at(sketch[], float8) IS
    'interval for the number of values in all of up to 8 sketches, at a confidence';

CREATE FUNCTION approx_count_distinct_trans(internal, anycompatible, float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION approx_count_distinct_trans(internal, anycompatible, float8) IS
    'aggregate transition function';

-- PostgreSQL also chooses this for an untyped or smallint precision, so it takes those too.
CREATE AGGREGATE approx_count_distinct(anycompatible, float8) (
    SFUNC = approx_count_distinct_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = approx_count_distinct_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_count_distinct(anycompatible, float8) IS
    'estimated number of distinct values, with at most this standard error';

-- Citus. It splits an aggregate named bit_or between its workers, so in a query of a distributed
-- table the library rewrites each aggregate that can merge in terms of these.

CREATE FUNCTION sketch_bit_or_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME', 'hyperbit_agg_final' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_bit_or_final(internal) IS 'aggregate final function';

CREATE AGGREGATE bit_or(sketch) (
    SFUNC = sketch_union_agg_trans, STYPE = internal, SSPACE = 10240,
    FINALFUNC = sketch_bit_or_final, COMBINEFUNC = sketch_union_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial, PARALLEL = SAFE
);
COMMENT ON AGGREGATE bit_or(sketch) IS 'internal: as sketch_union_agg, but NULL for no sketches';

CREATE FUNCTION hyperbit_split_row(sketch, anycompatible) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_split_row(sketch, anycompatible) IS 'internal: sketch of one row';

CREATE FUNCTION hyperbit_split_row(sketch, anycompatible, integer) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_split_row(sketch, anycompatible, integer) IS
    'internal: sketch of one row, at a precision';

CREATE FUNCTION hyperbit_precision(float8) RETURNS integer
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_precision(float8) IS 'internal: precision for an error rate';

CREATE FUNCTION hyperbit_split_result(sketch, sketch, integer, integer) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_split_result(sketch, sketch, integer, integer) IS
    'internal: checks the precision of a union of shards'' sketches';

-- The fused scan

CREATE FUNCTION sketch_agg_support(internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_agg_support(internal) IS 'planner support for the transition functions';

ALTER FUNCTION hyperbit_agg_trans(internal, anycompatible) SUPPORT sketch_agg_support;
ALTER FUNCTION hyperbit_agg_trans(internal, anycompatible, integer) SUPPORT sketch_agg_support;
ALTER FUNCTION hll_agg_trans(internal, anycompatible) SUPPORT sketch_agg_support;
ALTER FUNCTION hll_agg_trans(internal, anycompatible, integer) SUPPORT sketch_agg_support;
ALTER FUNCTION pghll_agg_trans(internal, anycompatible) SUPPORT sketch_agg_support;
ALTER FUNCTION pghll_agg_trans(internal, anycompatible, integer) SUPPORT sketch_agg_support;
ALTER FUNCTION sketch_union_agg_trans(internal, sketch) SUPPORT sketch_agg_support;
ALTER FUNCTION approx_count_distinct_trans(internal, anycompatible, float8)
    SUPPORT sketch_agg_support;
