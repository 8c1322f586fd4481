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
            AND c.relname IN ('sample_pieces'::name, 'computed_keys'::name)
    LOOP
        EXECUTE 'REVOKE ALL ON ' || private || ' FROM ' || grantee;
    END LOOP;
END
$$;
