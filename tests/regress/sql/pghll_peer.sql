\i tests/regress/helpers.sql
CREATE EXTENSION hll;
CREATE FUNCTION peer(bytes bytea) RETURNS hll LANGUAGE sql RETURN bytes::text::hll;
CREATE FUNCTION registers(h hll) RETURNS text LANGUAGE sql
RETURN regexp_replace(hll_print(h)::text, '^[^\n]*', '');

-- Each type hashes as it does there. A set of one value is EXPLICIT, and holds the whole hash.
CREATE FUNCTION agrees(function text, value text) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    result boolean;
BEGIN
    EXECUTE format('SELECT sketch_from_pghll(hll_send(hll_add_agg(hll_hash_%s(%2$s)))) = pghll_agg(%2$s)', function, value)
    INTO result;
    RETURN result;
END
$$;
SELECT count(*), string_agg(value, ', ') FILTER (WHERE NOT agrees(function, value)) AS disagree FROM (VALUES
    ('boolean', 'true'), ('boolean', 'false'), ('smallint', '(-2)::smallint'), ('integer', '-2'),
    ('bigint', '(-2)::bigint'), ('bytea', $$'\x00ff'::bytea$$), ('text', $$'é'::text$$), ('text', $$''::text$$),
    ('text', $$repeat('long', 1000)$$), ('text', $$'a '::varchar$$), ('any', $$'a'::char(3)$$), ('any', '1.50'),
    ('any', '1.5::real'), ('any', '-1.5::float8'), ('any', $$date '1999-01-01'$$), ('any', $$timestamptz '2026-01-01Z'$$),
    ('any', $$md5('')::uuid$$), ('any', $$interval '1 day'$$), ('any', $$'a'::name$$), ('any', $$'10.0.0.1'::inet$$),
    ('any', $$'08002b010203'::macaddr$$), ('any', 'ARRAY[1, 2]'), ('any', $$'{}'::json$$), ('any', 'point(1, 2)')
) AS t (function, value);

-- Every register width and precision that it supports, in all four representations.
CREATE TABLE cases AS
SELECT log2m, width, n,
       (SELECT coalesce(hll_add_agg(hll_hash_integer(i), log2m, width, threshold, sparse), hll_empty(log2m, width, threshold, sparse))
        FROM generate_series(1, n) AS i) AS theirs,
       (SELECT hll_add_agg(hll_hash_integer(i), log2m, width, 0, 0) FROM generate_series(1, n) AS i) AS dense,
       (SELECT pghll_agg(i, log2m) FROM generate_series(1, n) AS i) AS ours
FROM generate_series(4, 17) AS log2m, generate_series(1, 7) AS width,
     (VALUES (0, -1, 1), (1, -1, 1), (3, 0, 1), (60, 64, 1), (200, 0, 0), (3000, -1, 1)) AS t (n, threshold, sparse);
SELECT hll_type(theirs), count(*) > 50 FROM cases GROUP BY 1 ORDER BY 1;

-- With entries of under a byte, its SPARSE form loses a register in its own reader.
DELETE FROM cases WHERE hll_type(theirs) = 3 AND log2m + width < 8;
SET client_min_messages = error;
SELECT bool_and(sketch_to_pghll(sketch_from_pghll(hll_send(theirs)), width) = sketch_to_pghll(ours, width)) AS imported,
       bool_and(hll_cardinality(peer(sketch_to_pghll(ours, width))) IS NOT DISTINCT FROM hll_cardinality(dense)) AS counted
FROM cases WHERE n > 0;
SELECT count(*) > 200, bool_and(registers(peer(sketch_to_pghll(ours, width))) = registers(dense)) AS exported
FROM cases WHERE n > 0 AND log2m BETWEEN 5 AND 12;
SELECT bool_and(cardinality(sketch_from_pghll(hll_send(theirs))) = 0) AS empty FROM cases WHERE n = 0;
RESET client_min_messages;
SELECT registers(peer(sketch_to_pghll(pghll_agg(i), 8))) = registers(hll_add_agg(hll_hash_integer(i))) AS eight_bits
FROM generate_series(1, 5000) AS i;

-- With its default settings, history joined with new rows is byte for byte a direct build. The
-- values include the empty string, whose hash is 0.
CREATE TABLE hits AS SELECT i, CASE WHEN i = 1 THEN '' ELSE 'user ' || i END AS visitor FROM generate_series(1, 50000) AS i;
SELECT n, sketch_from_pghll(hll_send(hll_add_agg(hll_hash_text(visitor)))) = pghll_agg(visitor) AS imported,
       sketch_from_pghll(hll_send(hll_add_agg(hll_hash_text(visitor)) FILTER (WHERE i <= n * 0.6)))
           || pghll_agg(visitor) FILTER (WHERE i >= n * 0.4) = pghll_agg(visitor) AS joined
FROM unnest(ARRAY[5, 160, 161, 400, 50000]) AS n JOIN hits ON i <= n GROUP BY n ORDER BY n;

-- An export unites with its own values, without counting twice.
SELECT hll_send(peer(sketch_to_pghll(pghll_agg(visitor) FILTER (WHERE i <= 30000)))
                || hll_add_agg(hll_hash_text(visitor)) FILTER (WHERE i > 20000))
       = hll_send(hll_add_agg(hll_hash_text(visitor))) AS left_again
FROM hits;

-- A value that it has already hashed is not hashed again, whatever the seed.
CREATE DOMAIN visitor_hash AS hll_hashval;
SELECT pghll_agg(hll_hash_bigint(i)) = pghll_agg(i::bigint) AS aggregate,
       pghll_agg(hll_hash_text(visitor)::visitor_hash, 14) = pghll_agg(visitor, 14) AS domain,
       pghll_agg(hll_hash_integer(i, 99)) = sketch_from_pghll(hll_send(hll_add_agg(hll_hash_integer(i, 99)))) AS seeded,
       sketch_add_all(sketch_from_pghll('\x118b7f'), array_agg(hll_hash_integer(i))) = pghll_agg(i) AS add_all,
       sketch_add(sketch_from_pghll('\x118b7f'), hll_hash_integer(1)) = pghll_agg(i) FILTER (WHERE i = 1) AS add
FROM hits;
SELECT error_of('SELECT ' || call) FROM unnest(ARRAY[
    'approx_count_distinct(hll_hash_integer(1))', 'sketch_add(NULL, hll_hash_integer(1))'
]) AS call;

-- Its sketches are counted as values, with a warning.
CREATE TABLE history AS SELECT hll_add_agg(hll_hash_integer(i)) AS h FROM hits WHERE i <= 70 GROUP BY i % 7;
SELECT cardinality(pghll_agg(h)), cardinality(sketch_union_agg(sketch_from_pghll(hll_send(h)))) AS meant FROM history;
SELECT max(cardinality(sketch_add(sketch_from_pghll('\x118b7f'), h))) FROM history;

-- A union of no rows is exported as its own empty value, and a small set that it keeps dense stays small.
SELECT peer(sketch_to_pghll(sketch_union_agg(NULL::sketch))) = hll_empty() AS empty,
       cardinality(sketch_from_pghll(hll_send(hll_add_agg(hll_hash_integer(i), 11, 5, 0, 0)))) AS five
FROM hits WHERE i <= 5;
