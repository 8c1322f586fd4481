-- Our side of the exchange with Citus. `make test-citus` tests the whole of it.
\i tests/regress/helpers.sql
-- Other tests cover the warning about a precision that comes from a column.
SET client_min_messages = error;
CREATE TABLE t AS SELECT i, i % 7 AS g, CASE WHEN i % 9 > 0 THEN md5((i % 9000)::text) END AS x
FROM generate_series(1, 20000) AS i;
ANALYZE t;
CREATE TABLE kinds (aggregate, empty) AS
SELECT 'hyperbit_agg', hyperbit_agg(NULL::integer) UNION ALL SELECT 'hll_agg', hll_agg(NULL::integer)
UNION ALL SELECT 'pghll_agg', pghll_agg(NULL::integer);

-- Whether what a shard is sent gives what the aggregate does, and is planned as that aggregate.
CREATE FUNCTION compare(aggregate text, empty text, arguments text, rest text, OUT same boolean, OUT restored boolean)
LANGUAGE plpgsql AS $$
DECLARE
    query text := 'SELECT array_agg(s ORDER BY s) FROM (SELECT %s %s) AS q (s)';
    split text := format(query, format('bit_or(hyperbit_split_row(%s, %s))', empty, arguments), rest);
BEGIN
    EXECUTE format('SELECT (%s) = (%s)', split, format(query, format('%s(%s)', aggregate, arguments), rest)) INTO same;
    restored := plan_of(split, 'VERBOSE') !~ 'hyperbit_split';
END
$$;

-- Only a constant shape is restored, so with a subquery each row's sketch is built and united.
SELECT shape, count(*) AS queries, bool_and(same) AS same, count(*) FILTER (WHERE restored) AS restored
FROM kinds, unnest(ARRAY['%L::sketch', '(SELECT %L::sketch)']) AS shape,
     unnest(ARRAY['x', 'i, 5', 'i::numeric, 16', 'x, 14 + 0 * g']) AS arguments,
     unnest(ARRAY['FROM t', 'FILTER (WHERE i < 50) FROM t GROUP BY g', 'FROM t WHERE i = 9']) AS rest,
     compare(aggregate, format(shape, empty), arguments, rest)
GROUP BY shape ORDER BY shape;

-- The coordinator's half, with each group as a shard. The first shard has no rows, and so doesn't
-- know the precision.
SELECT empty FROM kinds WHERE aggregate = 'hll_agg' \gset
CREATE FUNCTION coordinate(empty sketch, step integer, has_values boolean) RETURNS sketch LANGUAGE sql AS $$
    SELECT hyperbit_split_result(empty, bit_or(s), min(lowest), max(highest))
    FROM (SELECT hll_agg(value, p) FILTER (WHERE g > 0), min(p) FILTER (WHERE g > 0), max(p) FILTER (WHERE g > 0)
          FROM t, LATERAL (VALUES (CASE WHEN has_values THEN x END, 14 + step * (g % 2))) AS arguments (value, p)
          GROUP BY g) AS shards (s, lowest, highest)
$$;
SELECT coordinate(:'empty', 0, true) = (SELECT hll_agg(x, 14) FROM t WHERE g > 0) AS of_values,
       coordinate(:'empty', 0, false) = sketch_empty('hll', 14) AS of_nulls,
       hyperbit_split_result(:'empty', NULL, 9, 9) = sketch_empty('hll', 9) AS of_no_shard,
       hyperbit_split_result(:'empty', NULL, NULL, NULL) = :'empty' AS of_no_precision;
SELECT error_of(format('SELECT coordinate(%L, 1, true)', :'empty'));
SELECT error_of('SELECT hyperbit_split_row(NULL, 1)');

-- A shard with no sketches gives NULL, so that it can't change the shape of an empty union.
SELECT bit_or(s) = sketch_empty('hll', 14) AS same, count(s) AS shards_with_sketches
FROM (SELECT bit_or(sketch_empty('hll', 14)) FILTER (WHERE g = 3) FROM t GROUP BY g) AS shards (s);

-- PostgreSQL's own aggregates of that name are found as before.
SELECT bit_or(g), bit_or(g::smallint), bit_or(g::bit(3)) FROM t;
