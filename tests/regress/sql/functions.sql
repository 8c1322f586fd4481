\i tests/regress/helpers.sql
CREATE TABLE s AS
SELECT hyperbit_agg(i) FILTER (WHERE i <= 10) AS small, hyperbit_agg(i) AS large, hll_agg(i, 10) AS hll
FROM generate_series(1, 100000) AS i;

-- Adding
SELECT cardinality(sketch_add(small, 11)) AS new, sketch_add(small, 10) = small AS known,
       sketch_add(large, 5) = large AS known_in_large, sketch_add(hll, 5) = hll AS known_in_hll,
       sketch_add(small, NULL) = small AS "null", cardinality(sketch_add(small, 'a literal')) AS literal
FROM s;
SELECT sketch_add(NULL, 1) = sketch_add(sketch_empty(), 1) AS null_is_empty, sketch_add(NULL, NULL);
SELECT cardinality(sketch_add_all(small, ARRAY[[10, 11], [NULL, 12]])) AS nested,
       sketch_add_all(small, NULL::integer[]) = small AS "null",
       sketch_add_all(small, '{}'::text[]) = small AS empty,
       cardinality(sketch_add_all(NULL, ARRAY['a', 'b'])) AS to_null
FROM s;
WITH RECURSIVE steps (i, hyperbit, hll) AS (
    SELECT 0, sketch_empty('hyperbit', 6), sketch_empty('hll', 6)
    UNION ALL
    SELECT i + 1, sketch_add(hyperbit, i + 1), sketch_add(hll, i + 1) FROM steps WHERE i < 5000
)
SELECT (hyperbit, hll) = (SELECT hyperbit_agg(i, 6), hll_agg(i, 6) FROM generate_series(1, 5000) AS i) AS one_by_one
FROM steps WHERE i = 5000;

-- Union
SELECT small || large = large AS subset, large || hll = hll AS coarser, sketch_union(hll, large) = hll AS commutes,
       large || NULL = large AND NULL || large = large AS "null",
       large || sketch_empty('hll', 4) = large AND sketch_empty('hll', 4) || large = large AS empty
FROM s;
SELECT NULL::sketch || NULL::sketch, cardinality(NULL::sketch), sketch_reduce(NULL, 4), sketch_to_hll(NULL),
       sketch_info(NULL), sketch_bounds(NULL), cardinality(sketch_empty()), cardinality(ARRAY[1, 1]);

-- Intervals and information
SELECT (sketch_bounds(small)).* FROM s;
SELECT wide.lower < usual.lower AND usual.lower < 100000 AND 100000 < usual.upper AND usual.upper < wide.upper AS nested,
       usual.estimate = cardinality(large) AS same_estimate
FROM s, sketch_bounds(large) AS usual, sketch_bounds(large, 0.9999) AS wide;
SELECT sketch_info(small) FROM s;
SELECT sketch_info(hll) - 'standard_error' - 'bytes', (sketch_info(hll) ->> 'bytes')::integer = length(hll::bytea),
       near((sketch_info(hll) ->> 'standard_error')::float8, 1.04 / 32, 0.02)
FROM s;

-- Every bit set: more than a bigint holds.
SELECT cardinality('\x01112c3535'::sketch), sketch_bounds('\x01112c3535');

SELECT error_of('SELECT ' || call || ' FROM s') FROM unnest(ARRAY[
    $$sketch_empty('theta')$$, 'sketch_empty(NULL)', $$sketch_empty('hll', NULL)$$, $$sketch_empty('hll', 19)$$,
    'sketch_reduce(hll, 11)', 'sketch_reduce(hll, 0)', 'sketch_reduce(hll, NULL)',
    'sketch_bounds(hll, 0)', 'sketch_bounds(hll, 1)', $$sketch_bounds(hll, 'NaN')$$, 'sketch_bounds(hll, NULL)',
    $$sketch_add(hll, '{}'::json)$$, 'sketch_add_all(hll, ARRAY[point(1, 2)])'
]) AS call;
