\i tests/regress/helpers.sql
-- postgresql-hll's format without the extension itself; see pghll_peer for that.
SELECT sketch_from_pghll('\x108b7f') AS undefined, sketch_from_pghll('\x118b7f') AS empty,
       sketch_info(sketch_from_pghll('\x128b7f8895a3f5af28cafe')) AS explicit;
SELECT sketch_from_pghll('\x128b7f8895a3f5af28cafe') = pghll_agg(1) AS hashed_alike,
       sketch_to_pghll(sketch_from_pghll('\x13ab7f016344b4c0'), 6) AS round_trip;

-- sketch_add follows the sketch's scheme, even from row to row.
SELECT sketch_add(s, 2) = both_values, sketch_add_all(s, ARRAY[2]) = both_values
FROM (SELECT pghll_agg(i) FILTER (WHERE i = 1), pghll_agg(i) FROM generate_series(1, 2) AS i
      UNION ALL
      SELECT hll_agg(i) FILTER (WHERE i = 1), hll_agg(i) FROM generate_series(1, 2) AS i) AS t (s, both_values);
SELECT sketch_info(sketch_from_pghll('\x118b7f')::sketch(hll, 14)) ->> 'hash_scheme' AS kept_when_empty;

-- Saturation, in and out.
SELECT cardinality(sketch_from_pghll('\x14247fffffffff')) > 0;
SELECT length(sketch_to_pghll(pghll_agg(i, 4), 2)) FROM generate_series(1, 10000) AS i;

SELECT bytes, error_of(format('SELECT sketch_from_pghll(%L)', bytes)) FROM unnest(ARRAY[
    '\x', '\x218b7f', '\x158b7f', '\x118bff', '\x118b7f00', '\x11837f', '\x11937f', '\x128b7f01',
    '\x128b7f00000000000000020000000000000001', '\x138b7f00', '\x138b7f00410021', '\x148b7f00',
    '\x14e47fff000000000000000000000000000000'
]) AS bytes;
SELECT error_of('SELECT ' || call) FROM unnest(ARRAY[
    'pghll_agg(1) || hll_agg(1)', 'sketch_to_pghll(hll_agg(1))', 'sketch_to_pghll(pghll_agg(1), 9)',
    'sketch_to_pghll(pghll_agg(1), NULL)', 'sketch_to_pghll(pghll_agg(1, 18))', 'pghll_agg(1)::sketch(hyperbit, 11)',
    'pghll_agg(ROW(1, 2))'
]) AS call;
