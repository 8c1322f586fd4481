\i tests/regress/helpers.sql
CREATE TABLE samples AS
SELECT n, p, (SELECT hyperbit_agg(i, p) FROM generate_series(1, n) AS i) AS s
FROM unnest(ARRAY[3, 200000]) AS n, unnest(ARRAY[4, 12, 18]) AS p;

-- Text and bytea, inline and out of line.
SELECT bool_and(s::text::sketch = s AND s::bytea::sketch = s AND sketch_send(s) = s::bytea
                AND s::text = s::bytea::text AND (E' \n' || upper(s::text) || E'\t')::sketch = s)
FROM samples;
SET bytea_output = escape;
SELECT sketch_empty(), sketch_empty('HLL', 4);
RESET bytea_output;

-- A sketch that PostgreSQL can compress reads the same.
CREATE TABLE squeezed AS SELECT ('\x01212e018080' || '01' || repeat('00', 8192))::sketch AS s;
SELECT pg_column_compression(s), cardinality(s) = cardinality(s::text::sketch), s || s = s FROM squeezed;

SELECT input, error_of(format('SELECT %L::sketch', input)) FROM unnest(ARRAY[
    '', '42', '\x0', '\xzz', '\x', '\x01110c', '\x01110c0000', '\x01110c8000', '\x02110c00',
    '\x118b7f', '\x01510c00', '\x01111f00', '\x01110cffff7f', '\x01112c0000'
]) AS input;
SELECT error_of($$SELECT ('\x' || repeat('01', 2000000))::sketch$$);
SELECT error_of($$SELECT substr(s::bytea, 1, 1000)::sketch FROM samples WHERE p = 12 AND n > 3$$);
SELECT error_of($$SELECT (s::bytea || '\x00')::sketch FROM samples$$);

-- Equality, sorting and hashing go by the bytes.
SELECT count(*), bool_and((a.s = b.s, a.s <> b.s, a.s < b.s, a.s <= b.s, a.s > b.s, a.s >= b.s)
                          = (x = y, x <> y, x < y, x <= y, x > y, x >= y))
FROM samples AS a, samples AS b, LATERAL (SELECT a.s::bytea AS x, b.s::bytea AS y) AS bytes;
SELECT count(DISTINCT a.s), approx_count_distinct(a.s) FROM samples AS a, samples AS b;
CREATE INDEX ON samples USING hash (s);
CREATE INDEX ON samples (s) WHERE p = 4;
SET enable_seqscan = off;
SELECT n, p FROM samples WHERE s = (SELECT hyperbit_agg(i) FROM generate_series(1, 200000) AS i);
RESET enable_seqscan;
SELECT bool_and(amvalidate(oid)) FROM pg_opclass WHERE opcname = 'sketch_ops';

-- A typed column reduces what is finer, and refuses what it can't reach.
CREATE TABLE typed (a sketch(hyperbit, 10), b sketch(HLL, 8), c sketch(hll), d sketch(14), e sketch);
SELECT string_agg(format_type(atttypid, atttypmod), ' ' ORDER BY attnum)
FROM pg_attribute WHERE attrelid = 'typed'::regclass AND attnum > 0;
INSERT INTO typed SELECT s, s, s, s, s FROM samples WHERE p = 18 AND n > 3;
SELECT (a, b, c, d) = (SELECT hyperbit_agg(i, 10), hll_agg(i, 8), hll_agg(i), hyperbit_agg(i, 14)
                       FROM generate_series(1, 200000) AS i) AS as_if_built_there
FROM typed;
SELECT error_of('INSERT INTO typed (d) SELECT s FROM samples WHERE p = 12 AND n > 3');
SELECT error_of('UPDATE typed SET a = c');
TRUNCATE typed;
COPY typed (b, d) FROM stdin;
\\x01110c00	\\x01210400
\.
SELECT b = sketch_empty('hll', 8), d = sketch_empty('hyperbit', 14) FROM typed;
COPY typed (a) FROM stdin;
\\x01112400011d08
\.
SELECT error_of(format('SELECT NULL::sketch(%s)', modifier))
FROM unnest(ARRAY['theta, 12', 'hll, 3', '19', '12, hll', 'hll, 12, 1', 'hll, 1.5']) AS modifier;

-- An update that adds nothing new leaves a large sketch where it is stored.
CREATE TABLE large (s sketch(hyperbit, 16));
INSERT INTO large SELECT hyperbit_agg(i, 16) FROM generate_series(1, 200000) AS i;
SELECT reltoastrelid::regclass AS toast FROM pg_class WHERE oid = 'large'::regclass \gset
SELECT min(chunk_id::bigint) AS stored_at FROM :toast \gset
UPDATE large SET s = sketch_add(s, 7);
SELECT min(chunk_id::bigint) = :stored_at AS unmoved FROM :toast;
