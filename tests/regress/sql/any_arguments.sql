\i tests/regress/helpers.sql
-- Calls every function with every combination of some awkward arguments. Each call must return, or
-- raise an error of its own: never an internal one, which is what a panic becomes.
CREATE TABLE t AS SELECT 1 AS x;
CREATE TABLE arguments (type regtype, expression text);
INSERT INTO arguments SELECT type::regtype, unnest(expressions) FROM (VALUES
    ('sketch', ARRAY['sketch_empty()', $$'\x01112c3535'$$, $$'\x0121243d100000000000000000'$$, $$'\x01112400011d08'$$,
                     $$sketch_from_datasketches('\x0201070c03080108010000fc')$$,
                     $$sketch_from_datasketches('\x0a0107040010000a' || decode(repeat('00', 32) || repeat('3f', 16), 'hex'))$$,
                     $$sketch_from_pghll('\x128b7f0000000000000000')$$, $$sketch_from_pghll('\x13ab7f016344b4c0')$$]),
    ('sketch[]', ARRAY[$$'{}'$$, $$'{NULL}'$$, $$ARRAY['\x01112c3535', '\x0121243d100000000000000000', '\x01112400011d08']$$]),
    ('integer', ARRAY['0', '-1', '4', '18', '255', '524', '2147483647', '-2147483648']),
    ('bigint', ARRAY['0']),
    ('oid', ARRAY['0']),
    ('boolean', ARRAY['true']),
    ('float8', ARRAY['0', '1e-320', '0.9999999999999999', $$'NaN'$$, $$'-Infinity'$$]),
    ('text', ARRAY[$$''$$, $$'x'$$, $$'hll'$$, $$'fm'$$, $$'hll++'$$, $$'hyperbit_t'$$, $$'é%s'$$]),
    ('text[]', ARRAY[$$'{}'$$, $$'{NULL}'$$, $$'{{x},{x}}'$$]),
    ('cstring', ARRAY[$$''$$, $$'\'$$, $$'\x01110c00'$$]),
    ('cstring[]', ARRAY[$$'{}'$$, $$'{NULL}'$$, $$'{{hll},{4}}'$$, $$'{99999999999999999999}'$$]),
    ('bytea', ARRAY[$$''$$, $$'\x01'$$, $$'\x14ff7f'$$, $$'\x13047f00'$$, $$'\x0111323f3f'$$]),
    ('regclass', ARRAY['0', $$'t'$$, $$'pg_class'$$, $$'pg_class_oid_index'$$, $$'hyperbit_catalog'$$]),
    ('anycompatible', ARRAY['1', $$''$$, 'ROW()', 'ROW(NULL)', $$'x'::cstring$$, 'pg_sleep(0)', $$''::tsquery$$,
                            '(SELECT most_common_vals FROM pg_stats WHERE most_common_vals IS NOT NULL LIMIT 1)']),
    ('anyarray', ARRAY[$$'{}'::text[]$$, 'ARRAY[ROW(1), NULL]', $$'{a}'::cstring[]$$, $$''::oidvector$$]),
    ('record', ARRAY['ROW()', 'ROW(1, NULL)', 'NULL::hyperbit_internal.hyperbit_dump_keys', '(SELECT t FROM t)']),
    ('"any"', ARRAY['1', $$'t'::regclass::oid$$]),
    ('pg_ddl_command', ARRAY['NULL']),
    ('internal', ARRAY['NULL'])
) AS t (type, expressions);
INSERT INTO arguments SELECT DISTINCT type, 'NULL' FROM arguments;
UPDATE arguments SET expression = format('(%s)::%s', expression, type)
WHERE type::text NOT IN ('"any"', 'anycompatible', 'anyarray', 'record', 'internal');

SET client_min_messages = error;
CREATE TABLE results AS
WITH RECURSIVE calls (function, remaining, chosen) AS (
    SELECT pg_proc.oid, (proargtypes::oid[])[0:], ARRAY[]::text[]
    FROM pg_proc JOIN pg_depend ON objid = pg_proc.oid AND deptype = 'e' AND classid = 'pg_proc'::regclass
    UNION ALL
    SELECT function, remaining[2:], chosen || expression FROM calls JOIN arguments ON type = remaining[1]
)
SELECT function, call, error_of('SELECT ' || call) AS result
FROM calls, format('%s(%s)', split_part(function::regprocedure::text, '(', 1), array_to_string(chosen, ', ')) AS call
WHERE cardinality(remaining) = 0;

SELECT count(*) > 3000 AS many_calls, count(*) FILTER (WHERE result = 'no error') > 1000 AS many_return FROM results;
SELECT proname AS not_called FROM pg_proc JOIN pg_depend ON objid = oid AND deptype = 'e' AND classid = 'pg_proc'::regclass
WHERE oid NOT IN (SELECT function FROM results);
SELECT call, result FROM results WHERE result ~ '^XX';
SELECT expression AS invalid_sample FROM arguments WHERE type = 'sketch'::regtype AND error_of('SELECT ' || expression) <> 'no error';
