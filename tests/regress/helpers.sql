\set ECHO none
\pset format unaligned
\pset footer off
\pset fieldsep ' | '
\pset null NULL
\set SHOW_CONTEXT never
SET jit = off;

-- The SQLSTATE, message and hint of the error that a statement raises.
CREATE FUNCTION public.error_of(statement text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    hint text;
BEGIN
    EXECUTE statement;
    RETURN 'no error';
EXCEPTION WHEN OTHERS THEN
    GET STACKED DIAGNOSTICS hint = PG_EXCEPTION_HINT;
    RETURN concat_ws(' ', SQLSTATE, SQLERRM, '[' || nullif(hint, '') || ']');
END
$$;

CREATE FUNCTION public.plan_of(query text, options text DEFAULT 'COSTS off') RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    line text;
    plan text := '';
BEGIN
    FOR line IN EXECUTE format('EXPLAIN (%s) %s', options, query) LOOP
        plan := plan || line || E'\n';
    END LOOP;
    RETURN plan;
END
$$;

CREATE FUNCTION public.estimate_of(query text) RETURNS float8 LANGUAGE sql
RETURN substring(public.plan_of(query, 'COSTS on') FROM 'rows=(\d+)')::float8;

CREATE FUNCTION public.near(estimate float8, truth float8, share float8) RETURNS boolean LANGUAGE sql
RETURN abs(estimate - truth) <= share * truth;
\set ECHO all
