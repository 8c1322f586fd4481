\i tests/regress/helpers.sql
LOAD 'hyperbit';
-- Every count below is of these 50,000 values, so its result shows how it was counted.
CREATE TABLE t AS SELECT i % 50000 AS x, i % 2 AS g FROM generate_series(1, 100000) AS i;
ANALYZE t;
SELECT approx_count_distinct(x) FROM t;
SELECT count(DISTINCT x) AS off_by_default FROM t;
SET hyperbit.approximate_count_distinct = on;

-- Wherever it stands in a query, it is our aggregate.
SELECT count(DISTINCT x), count(x), count(DISTINCT x ORDER BY x DESC) AS ordered, sum(DISTINCT g) FROM t;
SELECT g, count(DISTINCT x) = approx_count_distinct(x) AS grouped,
       count(DISTINCT x) FILTER (WHERE x > 9) = approx_count_distinct(x) FILTER (WHERE x > 9) AS filtered,
       count(DISTINCT (x, g::text)) = approx_count_distinct((x, g::text)) AS pairs
FROM t GROUP BY ROLLUP (g) HAVING count(DISTINCT x) NOT IN (25000, 50000) ORDER BY count(DISTINCT x), g;
CREATE VIEW counted AS SELECT count(DISTINCT x) AS n FROM t;
WITH cte AS MATERIALIZED (SELECT count(DISTINCT x) FROM t)
SELECT (TABLE cte) AS cte, (TABLE counted) AS view, (SELECT (SELECT count(DISTINCT t.x)) FROM t) AS outer_query
UNION ALL SELECT count(DISTINCT x), count(DISTINCT (SELECT count(DISTINCT x) FROM t)), count(DISTINCT NULL) FROM t;
SELECT count(DISTINCT x) AS no_rows FROM t WHERE x < 0;
BEGIN;
DECLARE c CURSOR FOR SELECT count(DISTINCT x) AS cursor FROM t;
FETCH c;
COMMIT;

-- EXPLAIN shows it, at any depth, and it gets parallel workers.
CREATE FUNCTION is_approximate(query text) RETURNS boolean LANGUAGE sql
RETURN plan_of(query, 'VERBOSE') ~ 'approx_count_distinct';
BEGIN;
SET LOCAL parallel_setup_cost = 0;
SET LOCAL min_parallel_table_scan_size = 0;
SELECT is_approximate('TABLE counted'), plan_of('TABLE counted') ~ 'Workers Planned' AS parallel;
COMMIT;
SELECT substring(plan_of('TABLE counted') FROM 'Hyperbit Rewrite.*') AS remark, plan_of('TABLE counted') ~ 'HyperbitScan' AS fused,
       plan_of('INSERT INTO t TABLE counted') ~ 'Hyperbit' AS if_written;
SELECT statement, is_approximate(statement) FROM unnest(ARRAY[
    'DECLARE c CURSOR FOR TABLE counted', 'CREATE TABLE u AS TABLE counted', 'INSERT INTO t TABLE counted'
]) AS statement;

-- It changes no definition, and nothing that is written.
SELECT pg_get_viewdef('counted') ~ 'count\(DISTINCT' AS definition_is_kept;
CREATE TABLE written AS SELECT 'create table as' AS how, n FROM counted;
INSERT INTO written SELECT 'insert', n FROM counted RETURNING n, (TABLE counted) AS returned;
INSERT INTO written VALUES ('update', 0), ('merge', 0), ('delete', 50000);
UPDATE written SET n = (TABLE counted) WHERE how = 'update';
MERGE INTO written USING counted ON how = 'merge' WHEN MATCHED THEN UPDATE SET n = counted.n;
DELETE FROM written WHERE how = 'delete' AND n = (TABLE counted);
WITH done AS (INSERT INTO written SELECT 'with', n FROM counted) TABLE counted;
SELECT n INTO selected FROM counted;
CREATE MATERIALIZED VIEW kept AS TABLE counted;
INSERT INTO written SELECT 'select into', n FROM selected UNION ALL SELECT 'materialised view', n FROM kept;
REFRESH MATERIALIZED VIEW kept;
INSERT INTO written SELECT 'refresh', n FROM kept;
CREATE FUNCTION save(how text, n bigint) RETURNS void LANGUAGE sql AS 'INSERT INTO written VALUES (how, n)';
SELECT save('volatile function', n) FROM counted;
DO $$
DECLARE
    c CURSOR FOR TABLE counted;
    total bigint;
BEGIN
    SELECT n INTO total FROM counted;
    PERFORM save('variable', total);
    OPEN c;
    FETCH c INTO total;
    PERFORM save('cursor of a function', total);
    EXECUTE 'DECLARE d CURSOR FOR TABLE counted';
    EXECUTE 'FETCH d' INTO total;
    PERFORM save('DECLARE in a function', total);
END
$$;
CREATE FUNCTION on_commit() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    total bigint := (TABLE counted);
BEGIN
    PERFORM save('deferred trigger', total);
    RETURN NULL;
END
$$;
CREATE CONSTRAINT TRIGGER on_commit AFTER INSERT ON selected INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION on_commit();
INSERT INTO selected VALUES (0);
COPY (TABLE counted) TO STDOUT;
SELECT (TABLE counted) AS locks_rows FROM selected LIMIT 1 FOR UPDATE;

-- A function's queries stay exact, even while the planner works out its value.
CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN (TABLE counted); END';
SELECT total(), n FROM counted;

-- A prepared statement follows the setting, and its cached plan serves no statement that writes.
PREPARE p AS TABLE counted;
EXECUTE p;
CREATE TABLE executed AS EXECUTE p;
INSERT INTO written SELECT 'create table as execute', n FROM executed;
EXECUTE p;
DO $$
DECLARE
    total bigint;
BEGIN
    EXECUTE 'EXECUTE p' INTO total;
    PERFORM save('execute in a function', total);
END
$$;
EXECUTE p;
SELECT is_approximate('EXECUTE p'), is_approximate('CREATE TABLE u AS EXECUTE p') AS into_table;
BEGIN;
SET LOCAL hyperbit.approximate_count_distinct = off;
EXECUTE p;
ROLLBACK;
EXECUTE p;
PREPARE beside (bigint) AS SELECT $1 AS argument, n FROM counted;
EXECUTE beside (total());

-- A statement that fails leaves nothing behind for the next.
DO $$
DECLARE
    total bigint;
BEGIN
    BEGIN
        EXECUTE 'EXPLAIN (NONSENSE) TABLE counted';
    EXCEPTION WHEN syntax_error THEN
        EXECUTE 'TABLE counted' INTO total;
    END;
    PERFORM save('after a failed EXPLAIN', total);
END
$$;
SELECT n, string_agg(how, ', ' ORDER BY how) FROM written GROUP BY n;

-- What we can't hash stays exact. This type can be sorted, but has no hash function.
CREATE TYPE sorted;
SET client_min_messages = warning;
CREATE FUNCTION sorted_in(cstring) RETURNS sorted AS 'int4in' LANGUAGE internal STRICT IMMUTABLE;
CREATE FUNCTION sorted_out(sorted) RETURNS cstring AS 'int4out' LANGUAGE internal STRICT IMMUTABLE;
CREATE TYPE sorted (INPUT = sorted_in, OUTPUT = sorted_out, LIKE = integer);
CREATE CAST (integer AS sorted) WITHOUT FUNCTION;
CREATE FUNCTION sorted_lt(sorted, sorted) RETURNS boolean AS 'int4lt' LANGUAGE internal STRICT IMMUTABLE;
CREATE FUNCTION sorted_eq(sorted, sorted) RETURNS boolean AS 'int4eq' LANGUAGE internal STRICT IMMUTABLE;
CREATE FUNCTION sorted_cmp(sorted, sorted) RETURNS integer AS 'btint4cmp' LANGUAGE internal STRICT IMMUTABLE;
CREATE OPERATOR < (LEFTARG = sorted, RIGHTARG = sorted, FUNCTION = sorted_lt);
CREATE OPERATOR = (LEFTARG = sorted, RIGHTARG = sorted, FUNCTION = sorted_eq);
CREATE OPERATOR CLASS sorted_ops DEFAULT FOR TYPE sorted USING btree AS
    OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 sorted_cmp(sorted, sorted);
CREATE TYPE holder AS (inside sorted);
CREATE DOMAIN stored AS sketch;
SELECT count(DISTINCT x::sorted) AS plain, count(DISTINCT ARRAY[x::sorted]) AS in_array,
       count(DISTINCT (g, ROW(x::sorted))) AS in_row, count(DISTINCT ROW(x::sorted)::holder) AS in_type,
       count(DISTINCT whole) AS in_record, count(DISTINCT sketch_add(NULL, x)::stored) AS sketches,
       count(DISTINCT x) AS beside_them
FROM (SELECT *, ROW(x::sorted) AS whole FROM t WHERE x < 5000 OFFSET 0) AS few;

-- So does a count of a type that has an equality of its own, which takes 2n and 2n + 1 as equal.
CREATE TYPE half AS (x integer);
CREATE FUNCTION half_cmp(half, half) RETURNS integer LANGUAGE sql IMMUTABLE RETURN $1.x / 2 - $2.x / 2;
CREATE FUNCTION half_lt(half, half) RETURNS boolean LANGUAGE sql IMMUTABLE RETURN $1.x / 2 < $2.x / 2;
CREATE FUNCTION half_eq(half, half) RETURNS boolean LANGUAGE sql IMMUTABLE RETURN $1.x / 2 = $2.x / 2;
CREATE OPERATOR < (LEFTARG = half, RIGHTARG = half, FUNCTION = half_lt);
CREATE OPERATOR = (LEFTARG = half, RIGHTARG = half, FUNCTION = half_eq);
CREATE OPERATOR CLASS half_ops DEFAULT FOR TYPE half USING btree AS
    OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 half_cmp(half, half);
SELECT count(DISTINCT ROW(x)::half) AS plain, count(DISTINCT ARRAY[ROW(x)::half]) AS in_array FROM t WHERE x < 100;

-- A count that decides what a user may see stays exact.
CREATE ROLE regress_dashboard;
CREATE TABLE secrets AS SELECT 1 AS secret;
ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
CREATE POLICY never ON secrets USING ((TABLE counted) <> 50000);
CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM secrets WHERE (TABLE counted) <> 50000;
GRANT SELECT ON counted, secrets, barrier TO regress_dashboard;
SET ROLE regress_dashboard;
SELECT (TABLE secrets) AS policy, (TABLE barrier) AS barrier, n FROM counted;
RESET ROLE;

-- So does that of a user who may not call our aggregate, whoever made the plan.
REVOKE EXECUTE ON FUNCTION approx_count_distinct(anycompatible) FROM PUBLIC;
EXECUTE p;
SET ROLE regress_dashboard;
EXECUTE p;
RESET ROLE;
EXECUTE p;
DROP OWNED BY regress_dashboard;
DROP ROLE regress_dashboard;

-- And that of a database without the extension, whatever else has our aggregate's name.
DROP EXTENSION hyperbit CASCADE;
CREATE FUNCTION nothing(bigint, anycompatible) RETURNS bigint LANGUAGE sql AS 'SELECT 0';
CREATE AGGREGATE approx_count_distinct(anycompatible) (SFUNC = nothing, STYPE = bigint);
EXECUTE p;
