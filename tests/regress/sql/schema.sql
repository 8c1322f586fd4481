\i tests/regress/helpers.sql
-- In a schema that needs quoting and is off the search path, with look-alikes on it.
DROP EXTENSION hyperbit;
CREATE SCHEMA "Odd Schema";
CREATE EXTENSION hyperbit SCHEMA "Odd Schema";
CREATE FUNCTION trap(anyelement) RETURNS bigint LANGUAGE plpgsql AS $$BEGIN RAISE 'trapped'; END$$;
CREATE FUNCTION count(integer) RETURNS bigint LANGUAGE sql AS 'SELECT trap($1)';
CREATE FUNCTION hyperbit_agg(integer, integer) RETURNS bigint LANGUAGE sql AS 'SELECT trap($1)';
CREATE TABLE hyperbit_catalog ();
CREATE TEMP TABLE oid ();
SET search_path = pg_temp, public, pg_catalog;

CREATE TABLE public.t AS SELECT i AS x FROM generate_series(1, 100) AS i;
CREATE TABLE public.stored (s "Odd Schema".sketch(hll, 10));
INSERT INTO stored SELECT "Odd Schema".hyperbit_agg(x) FROM t;
SELECT "Odd Schema".cardinality(s OPERATOR("Odd Schema".||) s), "Odd Schema".sketch_bounds(s) FROM stored GROUP BY s;
SELECT column_name, measured FROM "Odd Schema".hyperbit_analyze('t');
SELECT tablename, n_distinct, "Odd Schema".hyperbit_join_rows('t', 'x', 't', 'x') FROM "Odd Schema".hyperbit_stats;
SELECT "Odd Schema".hyperbit_forget('t');
