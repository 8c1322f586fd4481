\i tests/regress/helpers.sql
CREATE TABLE t AS
SELECT i, i % 7 AS g, i % 2 AS h, (i * 7919 % 30011)::bigint AS x FROM generate_series(1, 60000) AS i;

-- Within three standard errors, and exact while a set is small.
SELECT count(DISTINCT x), near(approx_count_distinct(x), count(DISTINCT x), 0.03) AS hyperbit,
       near(cardinality(hll_agg(x)), count(DISTINCT x), 0.05) AS hll,
       approx_count_distinct(x) = cardinality(hyperbit_agg(x)) AS same,
       approx_count_distinct(x, 7) = cardinality(hyperbit_agg(x, 7)) AS same_at_7
FROM t;
SELECT approx_count_distinct(x % 1000), cardinality(hll_agg(x % 1000)) FROM t;

-- NULLs are skipped, and no rows give 0 or an empty sketch.
SELECT approx_count_distinct(x) FROM unnest(ARRAY[1, NULL, 2, NULL, 1]) AS x;
SELECT approx_count_distinct(x), hyperbit_agg(x), hll_agg(x), sketch_union_agg(NULL::sketch),
       hyperbit_stream_count(x), hyperbitbit_count(x)
FROM t WHERE false;

-- The precision is kept even when no row arrives.
SELECT hyperbit_agg(x, 14) = sketch_empty('hyperbit', 14), hll_agg(x, 5) = sketch_empty('hll', 5)
FROM t WHERE false;
SELECT DISTINCT hll_agg(x, 9 ORDER BY i) FILTER (WHERE i < 0) = sketch_empty('hll', 9) FROM t GROUP BY g;
SELECT hll_agg(x ORDER BY 5 + 0) = sketch_empty('hll') FROM t WHERE false;
SELECT hll_agg(x, 9) OVER (ORDER BY i ROWS BETWEEN 1 PRECEDING AND 1 PRECEDING) = sketch_empty('hll', 9)
FROM t WHERE i = 1;
SELECT (SELECT hll_agg(x, p) FROM t WHERE i < 0) = sketch_empty('hll', p) AS from_outside FROM (VALUES (5), (6)) AS v (p);
SET plan_cache_mode = force_generic_plan;
PREPARE none(integer) AS SELECT sketch_info(hyperbit_agg(x, $1)) -> 'precision' AS p FROM t WHERE i < 0;
EXECUTE none(15);
PREPARE cast_none(smallint, float8) AS
SELECT hyperbit_agg(x, $1) = sketch_empty('hyperbit', 7) AS small, hll_agg(x, $2::integer) = sketch_empty('hll', 9) AS float
FROM t WHERE i < 0;
EXECUTE cast_none(7, 9);

-- The law: order, repeats, splitting and reduction change no byte.
SELECT n, hyperbit_agg(x ORDER BY x) = hyperbit_agg(x ORDER BY md5(i::text)) AS "order",
       hyperbit_agg(DISTINCT x) = hyperbit_agg(x) AS repeats,
       hyperbit_agg(x) FILTER (WHERE h = 0) || hyperbit_agg(x) FILTER (WHERE h = 1) = hyperbit_agg(x) AS split,
       sketch_reduce(hyperbit_agg(x, 18), 9) = hyperbit_agg(x, 9) AS reduced,
       sketch_reduce(hll_agg(x, 14), 4) = hll_agg(x, 4) AS hll_reduced,
       sketch_to_hll(hyperbit_agg(x)) = hll_agg(x) AS to_hll,
       sketch_add_all(sketch_empty(), array_agg(x)) = hyperbit_agg(x) AS added
FROM unnest(ARRAY[1, 128, 129, 1024, 1025, 60000]) AS n JOIN t ON i <= n GROUP BY n ORDER BY n;

SELECT sketch_union_agg(s) = (SELECT hyperbit_agg(x) FROM t) AS days_make_the_year
FROM (SELECT hyperbit_agg(x) AS s FROM t GROUP BY i % 365) AS days;
SELECT sketch_union_agg(s) = (SELECT hll_agg(x, 10) FROM t) AS mixed_shapes
FROM (SELECT CASE g WHEN 3 THEN hll_agg(x, 14) ELSE sketch_reduce(hyperbit_agg(x, 16), 10 + g) END AS s FROM t GROUP BY g
      UNION ALL VALUES (NULL), (sketch_empty('hll', 4))) AS parts;

-- Grouping sets and window frames.
SELECT count(*), bool_and(s = (
    SELECT hyperbit_agg(x) FROM t WHERE (sets.g IS NULL OR g = sets.g) AND (sets.h IS NULL OR h = sets.h)
)) FROM (SELECT g, h, hyperbit_agg(x) AS s FROM t GROUP BY CUBE (g, h)) AS sets;
SELECT count(*), bool_and(sliding = (SELECT hll_agg(x, 6) FROM t WHERE i BETWEEN w.i - 40 AND w.i))
           AND bool_and(running = w.i)
FROM (SELECT i, hll_agg(x, 6) OVER (ORDER BY i ROWS 40 PRECEDING) AS sliding,
             approx_count_distinct(x) OVER (ORDER BY i) AS running
      FROM t WHERE i <= 60) AS w;
SELECT count(*), bool_and(s = (SELECT hyperbit_agg(x) FROM t WHERE g BETWEEN w.g - 2 AND w.g))
FROM (SELECT g, sketch_union_agg(hyperbit_agg(x)) OVER (ORDER BY g ROWS 2 PRECEDING) AS s
      FROM t GROUP BY g) AS w;

-- Hash aggregation sees the states' memory, spills, and still counts right.
SET enable_sort = off;
SET work_mem = '256kB';
SELECT substring(plan_of('SELECT hyperbit_agg(x) FROM t GROUP BY i % 20000', 'ANALYZE') FROM 'Batches: (\d+)')::integer > 1 AS spills;
SELECT n, count(*) FROM (SELECT approx_count_distinct(i) AS n FROM t GROUP BY i % 20000) AS groups GROUP BY n;
SET work_mem = '1GB';
SELECT substring(plan_of('SELECT hll_agg(x, 16) FROM t GROUP BY h', 'ANALYZE') FROM 'Memory Usage: (\d+)')::integer > 128 AS sees_two_64kb_states;

SELECT error_of('SELECT ' || call || ' FROM t') FROM unnest(ARRAY[
    'hyperbit_agg(x, 3)', 'hll_agg(x, 19)', 'approx_count_distinct(x, -2147483648)',
    'hyperbit_agg(x, NULL)', 'hyperbit_agg(x, nullif(12, i))', 'hyperbit_agg(x, 10 + h)',
    'hyperbit_stream_count(x, 10 + h)', 'hyperbit_agg(x, 99) FILTER (WHERE false)',
    'approx_count_distinct(x, NULL) FILTER (WHERE false)'
]) AS call;
