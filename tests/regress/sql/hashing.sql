\i tests/regress/helpers.sql
CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy');
CREATE TYPE pair AS (a numeric, dropped integer, b text);
ALTER TYPE pair DROP ATTRIBUTE dropped;
CREATE DOMAIN positive AS integer CHECK (VALUE > 0);
SET datestyle = ISO;

-- For each type: values that are equal but spelt differently, and that differ but look alike.
CREATE TABLE samples (type regtype, spellings text[]);
INSERT INTO samples VALUES
    ('boolean', '{t,true,f}'),
    ('"char"', '{a,b,a}'),
    ('smallint', '{0,1,-1,01,32767}'),
    ('integer', '{0,1,-1,65536}'),
    ('bigint', '{0,1,-1,4294967296,-4294967297}'),
    ('oid', '{0,1,4294967295,-1}'),
    ('real', '{0,-0,NaN,-NaN,Infinity,-Infinity,1.5}'),
    ('float8', '{0,-0,NaN,-NaN,Infinity,-Infinity,1.5,-1.5}'),
    ('numeric', '{0,0.00,-0,1,1.0,-1,1.5,1.50,-1.5,10000,1e4,0.0001,1e19,1e20,-1e20,NaN,Infinity,-Infinity,1e-400,1e400,1.0e400,9223372036854775807,9223372036854775808}'),
    ('money', '{1,1.00,-1,42949672.96}'),
    ('text', '{a,A,"a ","",é}'),
    ('varchar', '{a,A,"a ",""}'),
    ('bpchar', '{a,"a ","a  "," a",""," "}'),
    ('name', '{a,A,"a ",""}'),
    ('bytea', '{"","\\x00","\\x0000",a}'),
    ('uuid', '{a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11,A0EEBC999C0B4EF8BB6D6BB9BD380A11,a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a12}'),
    ('date', '{2000-01-01,20000101,1999-12-31,infinity,-infinity}'),
    ('time', '{00:00,24:00,12:00,12:00:00.0}'),
    ('timetz', '{12:00+00,13:00+01,12:00Z}'),
    ('timestamp', '{2000-01-01,2000-01-01 00:00,2000-01-02,infinity}'),
    ('timestamptz', '{2000-01-01 12:00+00,2000-01-01 13:00+01,2000-01-01 12:00+01}'),
    ('interval', '{1 month,30 days,720 hours,1 day,-1 day,1 us,4294967296 us}'),
    ('bit varying', '{"",0,00,1,10,100000000}'),
    ('bit', '{0,1,1}'),
    ('inet', '{10.0.0.1,10.0.0.1/32,10.0.0.1/8,::1}'),
    ('cidr', '{10.0.0.0/8,10/8,10.0.0.0/16}'),
    ('macaddr', '{08:00:2b:01:02:03,08002b010203,08:00:2b:01:02:04}'),
    ('macaddr8', '{08:00:2b:01:02:03:04:05,08002b0102030405,08:00:2b:01:02:03}'),
    ('pg_lsn', '{0/1,1/0,0/01}'),
    ('xid8', '{1,4294967296,1}'),
    ('tid', '{"(0,1)","(1,0)","(0,1)"}'),
    ('oidvector', '{1 2,2 1,"1  2",""}'),
    ('int2vector', '{1 2,2 1,"1  2"}'),
    ('jsonb', ARRAY['1', '1.0', '-1', '[1]', '[[1]]', '"1"', '[]', '{}', 'null', 'true', 'false', '[[1],2]', '[1,[2]]',
                    '{"a":1,"b":2}', '{"b":2.0,"a":1}', '{"a":2,"b":1}', '{"a":{}}', '["a",1]', '{"a":1}']),
    ('tsvector', ARRAY['a b', 'b a', 'ab', 'a:1 b', 'a:1A b', 'a b:1', 'a:1,2', '']),
    ('tsquery', ARRAY['a', 'a:*', 'a:A', 'b', 'a&b', 'b&a', 'a|b', '!a', '(a&b)&c', 'a&(b&c)', 'a<->b', 'a<1>b', 'a<2>b']),
    ('int4range', ARRAY['[1,3)', '[1,2]', '(0,3)', '[1,4)', 'empty', '[1,1)', '(,)', '(,1)', '[1,)']),
    ('int8range', ARRAY['[1,3)', '[1,2]', '[4294967296,4294967297)']),
    ('numrange', ARRAY['[1,2)', '[1.0,2.0)', '[-1,2)', '[1,2]', '(1,2)']),
    ('daterange', ARRAY['[2000-01-01,2000-01-03)', '[2000-01-01,2000-01-02]', '[2000-01-01,infinity)', '[2000-01-01,)']),
    ('tsrange', ARRAY['[2000-01-01,2000-01-03)', '[2000-01-01,2000-01-03]']),
    ('tstzrange', ARRAY['[2000-01-01 12:00+00,)', '[2000-01-01 13:00+01,)', 'empty']),
    ('int4multirange', ARRAY['{}', '{[1,2),[2,3)}', '{[1,3)}', '{[1,2),[3,4)}']),
    ('nummultirange', ARRAY['{[1,2)}', '{[1.0,2)}', '{[-1,2)}']),
    ('integer[]', ARRAY['{}', '{1}', '{{1}}', '[0:0]={1}', '[1:1]={1}', '{1,2}', '{2,1}', '{1,NULL}', '{NULL,1}', '{NULL}', '{0}']),
    ('text[]', ARRAY['{ab,c}', '{a,bc}', '{""}', '{NULL}', '{"NULL"}']),
    ('numeric[]', ARRAY['{1.0}', '{1.00}', '{-1}']),
    ('mood', '{sad,ok,sad}'),
    ('positive', '{1,2,01}'),
    ('pair', ARRAY['(1,a)', '(1.0,a)', '(1,)', '(,)', '(1,"")']),
    ('pair[]', ARRAY['{"(1,a)"}', '{"(1.0,a)"}', '{"(,)"}', '{NULL}']);

CREATE FUNCTION counts(type regtype, spellings text[], OUT exact bigint, OUT approximate bigint)
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('SELECT count(DISTINCT v), approx_count_distinct(v) FROM (SELECT unnest($1)::%s AS v) AS s',
                   format_type(type, -1))
    INTO exact, approximate USING spellings;
END
$$;
SELECT count(*) AS types, string_agg(type::text, ', ') FILTER (WHERE exact <> approximate) AS disagree
FROM samples, counts(type, spellings);

-- Every other built-in type is hashed if it has equality, and refused if it doesn't.
SELECT string_agg(typname, ', ' ORDER BY typname) FILTER (WHERE hashed) IS NOT NULL AS some_hashed,
       string_agg(typname, ', ' ORDER BY typname) FILTER (WHERE hashed <> has_equality) AS disagree
FROM pg_type, LATERAL (
    SELECT error_of(format('SELECT approx_count_distinct(NULL::%s)', oid::regtype)) = 'no error' AS hashed,
           error_of(format('SELECT DISTINCT NULL::%s', oid::regtype)) = 'no error' AS has_equality
) AS tried
WHERE typnamespace = 'pg_catalog'::regnamespace AND typtype <> 'p';
SELECT count(DISTINCT oid::regclass) = approx_count_distinct(oid::regclass) FROM pg_class;

-- A column that is widened still merges with its past.
CREATE FUNCTION one(anyelement) RETURNS sketch LANGUAGE sql AS 'SELECT sketch_add(NULL, $1)';
SELECT one(7::smallint) = ALL (ARRAY[one(7), one(7::bigint), one(7.000), one(7::positive)]) AS integers,
       one((-9223372036854775808)::bigint) = one(-9223372036854775808.0) AS least_bigint,
       one(1.5::real) = one(1.5::float8) AS floats,
       one('é'::text) = ALL (ARRAY[one('é'::varchar), one('é'::name), one('é'::char(5)), sketch_add(NULL, 'é')]) AS texts,
       one('ok'::mood) = one('ok'::text) AS enums,
       one(ARRAY[1]::smallint[]) = one(ARRAY[1.0]) AS arrays,
       sketch_add(NULL, ROW(1, 'a')) = one(ROW(1, 'a')::pair) AS rows;

-- Compressed and out-of-line values hash as their content.
CREATE TABLE toasted (compressed text, outside text);
ALTER TABLE toasted ALTER outside SET STORAGE external;
INSERT INTO toasted SELECT repeat('ab', 50000), repeat('ab', 50000);
SELECT pg_column_compression(compressed), one(compressed) = one(repeat('ab', 50000)), one(outside) = one(compressed),
       sketch_add(NULL, toasted) = sketch_add(NULL, ROW(repeat('ab', 50000), repeat('ab', 50000)))
FROM toasted;

-- A stored row that is older than its type hashes as it reads.
CREATE TABLE old_rows AS SELECT ROW(1, 'a')::pair AS value;
ALTER TYPE pair ADD ATTRIBUTE c integer;
SELECT one(value) = one(ROW(1, 'a', NULL)::pair) FROM old_rows;

-- Anonymous rows can differ in shape from one to the next.
SELECT approx_count_distinct(CASE i % 3 WHEN 0 THEN ROW(i % 2) WHEN 1 THEN ROW('x'::text, 1) ELSE ROW(ROW(1)) END)
FROM generate_series(1, 30) AS i;

SELECT error_of(format('SELECT approx_count_distinct(%s)', value)) FROM unnest(ARRAY[
    $$'{}'::json$$, 'NULL::point', $$ARRAY['{}'::json]$$, 'ROW(1, point(1, 2))'
]) AS value;

-- Deep nesting meets the stack check.
CREATE TABLE deep AS SELECT (repeat('[', 5000) || repeat(']', 5000))::jsonb AS document;
SET max_stack_depth = '100kB';
SELECT left(error_of('SELECT approx_count_distinct(document) FROM deep'), 32);
RESET max_stack_depth;
SELECT approx_count_distinct(document) FROM deep;
