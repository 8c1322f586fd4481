\i tests/regress/helpers.sql
CREATE FUNCTION multiples(step integer, high integer) RETURNS sketch LANGUAGE sql
RETURN (SELECT hyperbit_agg(i) FROM generate_series(step, high, step) AS i);

-- Small sets are exact: the common multiples up to 840.
SELECT n, sketch_intersection_count(sketches), sketch_intersection_bounds(sketches),
       (SELECT count(*) FROM generate_series(1, 840) AS i
        WHERE NOT EXISTS (SELECT FROM generate_series(1, n) AS step WHERE i % step > 0)) AS truth
FROM (SELECT n, array_agg(multiples(n, 840)) OVER (ORDER BY n) AS sketches FROM generate_series(1, 8) AS n) AS steps;

-- 10,000 numbers up to 300,000 are multiples of 2, 3 and 5.
CREATE TABLE large AS SELECT multiples(2, 300000) AS a, multiples(3, 300000) AS b, multiples(5, 300000) AS c;
SELECT near(sketch_intersection_count(sketches), 10000, 0.2), 10000 BETWEEN wide.lower AND wide.upper AS covered,
       wide.lower < usual.lower AND usual.upper < wide.upper AS nested,
       usual = sketch_intersection_bounds_at(sketches, 0.95) AS at_95
FROM large, LATERAL (VALUES (ARRAY[a, b, c]), (ARRAY[sketch_to_hll(a), sketch_reduce(b, 11), c])) AS v (sketches),
     sketch_intersection_bounds(sketches) AS usual, sketch_intersection_bounds_at(sketches, 0.999) AS wide;
SELECT sketch_intersection_count(ARRAY[a, b]) = sketch_intersection_count(a, b) AS two,
       sketch_intersection_bounds_at(ARRAY[a, b], 0.9) = sketch_intersection_bounds(a, b, 0.9) AS two_bounds,
       sketch_intersection_count(ARRAY[a]) = cardinality(a) AS one,
       sketch_intersection_count(ARRAY[[a, b], [c, a]]) = sketch_intersection_count(ARRAY[c, b, a]) AS any_order,
       sketch_intersection_count(ARRAY[a, b, sketch_empty()]) AS empty,
       sketch_intersection_count(ARRAY[a, b, NULL]) AS null_element, sketch_intersection_bounds_at(NULL, 0.9) AS null_array
FROM large;

SELECT error_of('SELECT ' || call || ' FROM large') FROM unnest(ARRAY[
    'sketch_intersection_count(array_fill(a, ARRAY[9]))', 'sketch_intersection_bounds(array_fill(sketch_empty(), ARRAY[100000]))',
    $$sketch_intersection_count('{}')$$, 'sketch_intersection_count(ARRAY[a, b, (SELECT pghll_agg(1))])',
    'sketch_intersection_bounds_at(ARRAY[a], 95)', 'sketch_intersection_bounds_at(ARRAY[a], NULL)'
]) AS call;
