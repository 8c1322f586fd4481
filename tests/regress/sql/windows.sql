\i tests/regress/helpers.sql
-- Values repeat, are missing, and come in bursts, so that frames grow and shrink through both forms of a sketch.
CREATE TABLE visits AS
SELECT i, i / 900 AS site, sqrt(i * 40)::integer + i / 500 * 30 AS minute, nullif(i * i % 701, 4) AS visitor
FROM generate_series(1, 1800) AS i;
CREATE TABLE minutes AS
SELECT minute AS i, 0 AS site, minute,
       CASE WHEN minute % 17 = 0 THEN NULL WHEN minute % 13 = 0 THEN sketch_empty('hll', 4)
            WHEN minute % 101 = 0 THEN hll_agg(visitor, 7) ELSE hyperbit_agg(visitor, 8) END AS seen
FROM visits GROUP BY minute;

-- A volatile FILTER keeps PostgreSQL from the moving form, so that it aggregates each frame afresh.
CREATE FUNCTION differing(call text, source text, frame text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    total bigint;
BEGIN
    EXECUTE format(
        'SELECT count(*) FILTER (WHERE moving IS DISTINCT FROM afresh) FROM (
             SELECT %1$s FILTER (WHERE i %% 9 > 0) OVER w AS moving,
                    %1$s FILTER (WHERE i %% 9 > 0 AND random() < 2) OVER w AS afresh
             FROM %2$s WINDOW w AS (PARTITION BY site %3$s)) AS frames', call, source, frame) INTO total;
    RETURN total;
END
$$;
CREATE TABLE frames (frame) AS VALUES
    ('ORDER BY i ROWS 1 PRECEDING'), ('ORDER BY i ROWS 99 PRECEDING'), ('ORDER BY minute RANGE 12 PRECEDING'),
    ('ORDER BY minute GROUPS BETWEEN 9 PRECEDING AND 3 PRECEDING'), ('ORDER BY minute GROUPS CURRENT ROW'),
    ('ORDER BY i ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING'), ('ORDER BY i ROWS 70 PRECEDING EXCLUDE CURRENT ROW');
SELECT call, sum(differing(call, 'visits', frame)) AS differing FROM frames, unnest(ARRAY[
    'approx_count_distinct(visitor)', 'approx_count_distinct(visitor, 7)', 'approx_count_distinct(visitor::text, 0.06)',
    'hyperbit_agg(visitor)', 'hyperbit_agg(visitor, 6)', 'hll_agg(visitor)', 'hll_agg(visitor, 8)',
    'pghll_agg(visitor)', 'pghll_agg(visitor, 9)', 'datasketches_agg(visitor)', 'datasketches_agg(left(visitor::text, i % 4), 8)'
]) AS call GROUP BY call ORDER BY call;
SELECT sum(differing('sketch_union_agg(seen)', 'minutes', frame)) AS unions FROM frames;
SET work_mem = '64kB';
SET hash_mem_multiplier = 1;
SELECT sum(differing('sketch_union_agg(seen)', 'minutes', frame)) AS unions_in_little_memory FROM frames;
RESET work_mem;

-- A small frame's count is exact.
SELECT count(*) AS rows, count(*) FILTER (WHERE moving <> exact) AS wrong FROM (
    SELECT approx_count_distinct(visitor) OVER (ORDER BY i ROWS 199 PRECEDING) AS moving,
           (SELECT count(DISTINCT visitor) FROM visits WHERE i BETWEEN v.i - 199 AND v.i) AS exact
    FROM visits AS v) AS counts;

-- Errors are those of each frame.
SELECT error_of('SELECT hll_agg(i, 10 + (i > 2)::integer) OVER (ROWS 1 PRECEDING) FROM visits');
SELECT error_of('SELECT sketch_union_agg(s) OVER (ROWS 1 PRECEDING)
                 FROM (SELECT hll_agg(1) UNION ALL SELECT hll_agg(2) UNION ALL SELECT pghll_agg(3)) AS mixed (s)');
SELECT cardinality(sketch_union_agg(s) OVER (ROWS 1 PRECEDING)) AS schemes_apart
FROM (SELECT hll_agg(1) UNION ALL SELECT NULL UNION ALL SELECT pghll_agg(3)) AS mixed (s);
