\i tests/regress/helpers.sql
CREATE FUNCTION span(low integer, high integer, p integer DEFAULT 12) RETURNS sketch LANGUAGE sql
RETURN (SELECT hyperbit_agg(i, p) FROM generate_series(low, high) AS i);

-- Small sets are exact.
SELECT sketch_intersection_count(a, b), sketch_difference_count(a, b), sketch_difference_count(b, a),
       sketch_jaccard(a, b), sketch_intersection_bounds(a, b)
FROM (VALUES (span(1, 300), span(201, 400)), (span(1, 300), sketch_to_hll(span(201, 400, 10))),
             (span(1, 10), span(11, 20)), (span(1, 10), sketch_empty()), (sketch_empty(), sketch_empty()),
             (span(1, 10), NULL)) AS pairs (a, b);

-- 100,000 values in each part.
SELECT near(sketch_intersection_count(a, b), 100000, 0.07) AS intersection,
       near(sketch_difference_count(a, b), 100000, 0.07) AS difference,
       near(sketch_jaccard(a, b), 1 / 3.0, 0.07) AS jaccard,
       100000 BETWEEN lower AND upper AS covered,
       sketch_intersection_count(a, b) + sketch_difference_count(a, b) = cardinality(a) AS adds_up
FROM (VALUES (span(1, 200000), span(100001, 300000)),
             (sketch_to_hll(span(1, 200000)), span(100001, 300000, 14))) AS pairs (a, b),
     sketch_intersection_bounds(a, b, 0.999);

SELECT sketch_intersection_count(a, a) = cardinality(a) AS itself, sketch_jaccard(a, a),
       sketch_intersection_count(a, span(1, 20000)) = cardinality(span(1, 20000)) AS subset,
       sketch_intersection_count(a, span(-200000, -1)) BETWEEN 0 AND 4000 AS disjoint
FROM span(1, 200000) AS a;

SELECT error_of('SELECT sketch_intersection_bounds(span(1, 2), span(1, 2), 95)');
SELECT error_of('SELECT sketch_jaccard(span(1, 2), pghll_agg(1))');
