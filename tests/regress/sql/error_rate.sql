\i tests/regress/helpers.sql
CREATE TABLE t AS SELECT i FROM generate_series(1, 100000) AS i;

-- The standard error is 0.649 / sqrt(2^p): 1.014 % at precision 12, and 0.717 % at 13.
SELECT rate, p, (SELECT approx_count_distinct(i, rate) = approx_count_distinct(i, p) FROM t) AS same
FROM unnest(ARRAY[0.9, 0.1, 0.05, 0.02, 0.0102, 0.01, 0.005, 0.00127]) AS rate,
     LATERAL (SELECT min(p) AS p FROM generate_series(4, 18) AS p WHERE 0.649 / sqrt(2 ^ p) <= rate) AS lowest;

-- Any number type will do for either meaning.
SELECT approx_count_distinct(i, 13) AS expected, approx_count_distinct(i, 0.01::real) AS real,
       approx_count_distinct(i, '0.01') AS untyped_rate, approx_count_distinct(i, '13') AS untyped_precision,
       approx_count_distinct(i, 13::smallint) AS smallint, approx_count_distinct(i, 13::bigint) AS bigint
FROM t;
SELECT approx_count_distinct(i, 0.01) AS no_rows FROM t WHERE i < 0;

SET parallel_setup_cost = 0;
SET min_parallel_table_scan_size = 0;
SELECT plan_of('SELECT approx_count_distinct(i, 0.01) FROM t') ~ 'Gather' AS parallel;
SELECT approx_count_distinct(i, 0.01) FROM t;

SELECT rate, error_of(format('SELECT approx_count_distinct(i, %L::float8) FROM t', rate))
FROM unnest(ARRAY['0.001', '0', '-0.01', '1', '2.5', 'NaN', 'Infinity', '3', '19', NULL]) AS rate;
SELECT error_of('SELECT approx_count_distinct(i, 0.001) FROM t WHERE i < 0');
