CREATE FUNCTION pick(n integer) RETURNS integer LANGUAGE sql RETURN floor(random() * n)::integer;

-- These raise errors.

CREATE FUNCTION fails_at(n integer, bad integer) RETURNS integer
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    IF n = bad THEN
        RAISE 'a function failed at %', bad USING ERRCODE = 'T0001', DETAIL = 'Why.', HINT = 'How.';
    END IF;
    RETURN n;
END $$;

CREATE FUNCTION fails_when_stable(n integer) RETURNS integer LANGUAGE plpgsql STABLE PARALLEL SAFE AS
'BEGIN RETURN fails_at(n, 2); END';

-- PostgreSQL saves these settings for the call, and restores them when it fails.
CREATE FUNCTION fails_with_settings(n integer) RETURNS integer LANGUAGE plpgsql STABLE
SET enable_hashjoin = on SET enable_memoize = on SET random_page_cost = 3 AS
'BEGIN RETURN fails_at(n, 2); END';

-- The leader waits so that a worker gets a page too. The worker waits so that it fails late.
CREATE FUNCTION fails_in_worker(n integer) RETURNS boolean LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    PERFORM pg_sleep(0.03);
    IF pg_backend_pid() <> current_setting('generated.leader')::integer THEN
        PERFORM pg_sleep(0.03);
        RAISE 'a worker failed';
    END IF;
    RETURN true;
END $$;

-- These catch errors: PostgreSQL's, ours, and a function's.

CREATE FUNCTION is_number(value text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS
'BEGIN RETURN value::integer IS NOT NULL; EXCEPTION WHEN data_exception THEN RETURN false; END';

CREATE FUNCTION is_sketch(value text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS
'BEGIN RETURN value::sketch IS NOT NULL; EXCEPTION WHEN data_exception THEN RETURN false; END';

CREATE FUNCTION survives(n integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS
'BEGIN RETURN fails_at(n, 1) = n; EXCEPTION WHEN SQLSTATE ''T0001'' THEN RETURN false; END';

-- This starts one fused scan inside another, and for some bounds it catches the inner one's error.
CREATE FUNCTION count_below(bound integer) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT approx_count_distinct(n) FROM wide WHERE n < 9 AND 12 / (n - bound) < 0);
EXCEPTION WHEN division_by_zero THEN
    RETURN bound - 2;
END $$;

-- The planner must assume the worst of this one, but its answers can still be compared.
CREATE FUNCTION unpredictable(n integer) RETURNS integer LANGUAGE plpgsql VOLATILE AS
'BEGIN RETURN n; END';
