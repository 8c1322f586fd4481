\i tests/regress/helpers.sql
CREATE TABLE s AS SELECT hyperbit_agg(i) AS hyperbit, hll_agg(i) AS hll FROM generate_series(1, 500000) AS i;

-- Each within four of its standard errors.
SELECT method, near(sketch_estimate(hyperbit, method), 500000, 4 * constant / 64)
FROM s, (VALUES ('pcsa', 0.78), ('hyperbit_t', 1.32), ('loglog', 1.30), ('superloglog', 1.05),
                ('hyperloglog', 1.04), ('HLL++', 1.04)) AS methods (method, constant);
SELECT sketch_estimate(hyperbit, 'fm') BETWEEN 500000 / 16 AND 500000 * 16 AS fm,
       sketch_estimate(hyperbit, 'linear') AS linear_when_full,
       sketch_estimate(hll, 'hll++') = sketch_estimate(hyperbit, 'hll++') AS either_algorithm,
       sketch_estimate(sketch_empty(), 'pcsa') AS empty
FROM s;
SELECT near(sketch_estimate(hll_agg(i), 'linear'), 500, 0.04) FROM generate_series(1, 500) AS i;
SELECT error_of($$SELECT sketch_estimate(hyperbit, 'theta') FROM s$$);
SELECT error_of($$SELECT sketch_estimate(hll, 'theta') FROM s$$);
SELECT error_of($$SELECT sketch_estimate(hll, 'pcsa') FROM s$$);

-- The one-pass counters: HyperBit gives about 79 % of a stream without repeats, and counts repeats.
SELECT near(hyperbit_stream_count(i, 10), 0.79 * 200000, 0.1) AS once,
       hyperbit_stream_count(i % 20000, 10) > 30000 AS repeated,
       hyperbitbit_count(i) BETWEEN 100000 AND 400000 AS hyperbitbit
FROM generate_series(1, 200000) AS i;
SELECT near(hyperbit_stream_count(i), 1000, 0.1) AS small, hyperbit_stream_count(i) FILTER (WHERE i = 1) IN (1, 2) AS one,
       hyperbit_stream_count(NULL::integer), hyperbitbit_count(NULL::integer)
FROM generate_series(1, 1000) AS i;
