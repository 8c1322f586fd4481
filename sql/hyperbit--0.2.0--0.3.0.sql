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

-- ALTER DEFAULT PRIVILEGES may have granted anything to anyone.
DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT DISTINCT
            CASE a.grantee WHEN 0::pg_catalog.oid THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM pg_catalog.pg_class AS c, pg_catalog.aclexplode(c.relacl) AS a
        WHERE c.oid = 'hyperbit_internal.sample_pieces'::regclass::oid AND a.grantee <> c.relowner
    LOOP
        EXECUTE 'REVOKE ALL ON hyperbit_internal.sample_pieces FROM ' || grantee;
    END LOOP;
END
$$;
