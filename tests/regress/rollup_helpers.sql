\i tests/regress/helpers.sql
\set ECHO none
-- The rows by which a roll-up differs from a query, or from its own, as text, so that sketches are compared byte for byte.
CREATE FUNCTION public.differences(rollup regclass, query text DEFAULT NULL) RETURNS bigint
LANGUAGE plpgsql SET hyperbit.enable_rollups = off AS $$
DECLARE
    own text := (SELECT rtrim(r.query, ';') FROM hyperbit_rollups AS r WHERE r.rollup = differences.rollup);
    a text := format('SELECT a::text FROM %s AS a', rollup);
    b text := format('SELECT b::text FROM (%s) AS b', coalesce(query, own));
    result bigint;
BEGIN
    EXECUTE format('SELECT count(*) FROM ((%1$s EXCEPT ALL %2$s) UNION ALL (%2$s EXCEPT ALL %1$s)) AS d', a, b) INTO result;
    RETURN result;
END
$$;
-- Whether a query of a table is answered from a roll-up, and the same rows as without.
CREATE FUNCTION public.answer_to(query text) RETURNS text
LANGUAGE plpgsql SET enable_seqscan = off SET enable_indexscan = off SET enable_bitmapscan = off AS $$
DECLARE
    rows text := format('SELECT array_agg(q::text ORDER BY q::text) FROM (%s) AS q', query);
    is_used boolean := public.plan_of(rows) ~ 'HyperbitRollup';
    answer text[];
    truth text[];
BEGIN
    EXECUTE rows INTO answer;
    SET LOCAL hyperbit.enable_rollups = off;
    EXECUTE rows INTO truth;
    SET LOCAL hyperbit.enable_rollups = on;
    RETURN concat_ws(', ', CASE WHEN answer IS NOT DISTINCT FROM truth THEN 'right' ELSE 'WRONG' END,
                     CASE WHEN is_used THEN 'from a roll-up' END);
END
$$;
CREATE VIEW public.wrong AS
SELECT coalesce(string_agg(rollup::text, ', ' ORDER BY rollup::text), 'none') AS wrong
FROM hyperbit_rollups WHERE public.differences(rollup) > 0;
CREATE VIEW public.objects AS
SELECT (SELECT count(*) FROM pg_class) + (SELECT count(*) FROM pg_trigger) + (SELECT count(*) FROM pg_depend)
       + (SELECT count(*) FROM hyperbit_internal.rollup_records) + (SELECT count(*) FROM hyperbit_internal.rollup_marks)
       + (SELECT count(*) FROM hyperbit_internal.rollup_members) AS objects;
CREATE VIEW public.health AS SELECT rollup, is_maintained, problem FROM hyperbit_rollups ORDER BY rollup::text;
\set ECHO all
