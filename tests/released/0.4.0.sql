-- complain if script is sourced in psql, rather than via CREATE EXTENSION
\echo Use "CREATE EXTENSION hyperbit" to load this file. \quit

-- The type

CREATE TYPE sketch;

CREATE FUNCTION sketch_in(cstring, oid, integer) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_in(cstring, oid, integer) IS 'I/O';

CREATE FUNCTION sketch_out(sketch) RETURNS cstring
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_out(sketch) IS 'I/O';

CREATE FUNCTION sketch_recv(internal, oid, integer) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_recv(internal, oid, integer) IS 'I/O';

CREATE FUNCTION sketch_send(sketch) RETURNS bytea
    AS 'byteasend' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_send(sketch) IS 'I/O';

CREATE FUNCTION sketch_typmod_in(cstring[]) RETURNS integer
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_typmod_in(cstring[]) IS 'I/O typmod';

CREATE FUNCTION sketch_typmod_out(integer) RETURNS cstring
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_typmod_out(integer) IS 'I/O typmod';

-- A default sketch is a little over the TOAST threshold and can't be compressed further. MAIN keeps
-- it in its row, where it is read much faster.
CREATE TYPE sketch (
    INPUT = sketch_in,
    OUTPUT = sketch_out,
    RECEIVE = sketch_recv,
    SEND = sketch_send,
    TYPMOD_IN = sketch_typmod_in,
    TYPMOD_OUT = sketch_typmod_out,
    INTERNALLENGTH = VARIABLE,
    ALIGNMENT = int4,
    STORAGE = main
);
COMMENT ON TYPE sketch IS 'summary of a set, from which its distinct values can be counted';

CREATE FUNCTION sketch(sketch, integer, boolean) RETURNS sketch
    AS 'MODULE_PATHNAME', 'sketch_apply_typmod' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch(sketch, integer, boolean) IS 'fit a sketch to a column''s type';

CREATE FUNCTION sketch(bytea) RETURNS sketch
    AS 'MODULE_PATHNAME', 'sketch_from_bytea' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch(bytea) IS 'check stored bytes and take them as a sketch';

CREATE CAST (sketch AS sketch) WITH FUNCTION sketch(sketch, integer, boolean) AS IMPLICIT;
COMMENT ON CAST (sketch AS sketch) IS 'fit a sketch to a column''s type';

CREATE CAST (bytea AS sketch) WITH FUNCTION sketch(bytea) AS ASSIGNMENT;
COMMENT ON CAST (bytea AS sketch) IS 'check stored bytes and take them as a sketch';

CREATE CAST (sketch AS bytea) WITHOUT FUNCTION AS ASSIGNMENT;
COMMENT ON CAST (sketch AS bytea) IS 'stored bytes of a sketch';

-- Comparison. A sketch has one encoding, so its bytes are compared as bytea's are.

CREATE FUNCTION sketch_eq(sketch, sketch) RETURNS boolean
    AS 'byteaeq' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_eq(sketch, sketch) IS 'implementation of = operator';

CREATE FUNCTION sketch_ne(sketch, sketch) RETURNS boolean
    AS 'byteane' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_ne(sketch, sketch) IS 'implementation of <> operator';

CREATE FUNCTION sketch_lt(sketch, sketch) RETURNS boolean
    AS 'bytealt' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_lt(sketch, sketch) IS 'implementation of < operator';

CREATE FUNCTION sketch_le(sketch, sketch) RETURNS boolean
    AS 'byteale' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_le(sketch, sketch) IS 'implementation of <= operator';

CREATE FUNCTION sketch_gt(sketch, sketch) RETURNS boolean
    AS 'byteagt' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_gt(sketch, sketch) IS 'implementation of > operator';

CREATE FUNCTION sketch_ge(sketch, sketch) RETURNS boolean
    AS 'byteage' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_ge(sketch, sketch) IS 'implementation of >= operator';

CREATE FUNCTION sketch_cmp(sketch, sketch) RETURNS integer
    AS 'byteacmp' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_cmp(sketch, sketch) IS 'less-equal-greater';

CREATE FUNCTION sketch_hash(sketch) RETURNS integer
    AS 'hashvarlena' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_hash(sketch) IS 'hash';

CREATE FUNCTION sketch_hash_extended(sketch, bigint) RETURNS bigint
    AS 'hashvarlenaextended' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_hash_extended(sketch, bigint) IS 'hash';

CREATE OPERATOR = (
    LEFTARG = sketch, RIGHTARG = sketch, FUNCTION = sketch_eq, COMMUTATOR = =, NEGATOR = <>,
    RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES
);
COMMENT ON OPERATOR = (sketch, sketch) IS 'same bytes';

CREATE OPERATOR <> (
    LEFTARG = sketch, RIGHTARG = sketch, FUNCTION = sketch_ne, COMMUTATOR = <>, NEGATOR = =,
    RESTRICT = neqsel, JOIN = neqjoinsel
);
COMMENT ON OPERATOR <> (sketch, sketch) IS 'different bytes';

CREATE OPERATOR < (
    LEFTARG = sketch, RIGHTARG = sketch, FUNCTION = sketch_lt, COMMUTATOR = >, NEGATOR = >=,
    RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);
COMMENT ON OPERATOR < (sketch, sketch) IS 'bytes sort before';

CREATE OPERATOR <= (
    LEFTARG = sketch, RIGHTARG = sketch, FUNCTION = sketch_le, COMMUTATOR = >=, NEGATOR = >,
    RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);
COMMENT ON OPERATOR <= (sketch, sketch) IS 'bytes sort before or equal';

CREATE OPERATOR > (
    LEFTARG = sketch, RIGHTARG = sketch, FUNCTION = sketch_gt, COMMUTATOR = <, NEGATOR = <=,
    RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);
COMMENT ON OPERATOR > (sketch, sketch) IS 'bytes sort after';

CREATE OPERATOR >= (
    LEFTARG = sketch, RIGHTARG = sketch, FUNCTION = sketch_ge, COMMUTATOR = <=, NEGATOR = <,
    RESTRICT = scalargesel, JOIN = scalargejoinsel
);
COMMENT ON OPERATOR >= (sketch, sketch) IS 'bytes sort after or equal';

CREATE OPERATOR CLASS sketch_ops DEFAULT FOR TYPE sketch USING btree AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 sketch_cmp(sketch, sketch);
COMMENT ON OPERATOR CLASS sketch_ops USING btree IS 'sketches in the order of their bytes';
COMMENT ON OPERATOR FAMILY sketch_ops USING btree IS 'sketches in the order of their bytes';

CREATE OPERATOR CLASS sketch_ops DEFAULT FOR TYPE sketch USING hash AS
    OPERATOR 1 =,
    FUNCTION 1 sketch_hash(sketch),
    FUNCTION 2 sketch_hash_extended(sketch, bigint);
COMMENT ON OPERATOR CLASS sketch_ops USING hash IS 'sketches by the hash of their bytes';
COMMENT ON OPERATOR FAMILY sketch_ops USING hash IS 'sketches by the hash of their bytes';

-- Building and changing sketches

CREATE FUNCTION sketch_empty(algorithm text DEFAULT 'hyperbit', p integer DEFAULT 12) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_empty(text, integer) IS 'sketch of no values';

CREATE FUNCTION sketch_add(sketch sketch, value anycompatible) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_add(sketch, anycompatible) IS 'add a value to a sketch';

CREATE FUNCTION sketch_add_all(sketch sketch, elements anyarray) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_add_all(sketch, anyarray) IS 'add the elements of an array to a sketch';

CREATE FUNCTION sketch_union(a sketch, b sketch) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_union(sketch, sketch) IS 'sketch of the values in either';

CREATE OPERATOR || (LEFTARG = sketch, RIGHTARG = sketch, FUNCTION = sketch_union, COMMUTATOR = ||);
COMMENT ON OPERATOR || (sketch, sketch) IS 'sketch of the values in either';

-- Without these, PostgreSQL's own || would silently join a sketch's hex with the text.
CREATE FUNCTION sketch_text_concat(sketch, text) RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_text_concat(sketch, text) IS 'implementation of || operator';

CREATE FUNCTION text_sketch_concat(text, sketch) RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION text_sketch_concat(text, sketch) IS 'implementation of || operator';

CREATE OPERATOR || (LEFTARG = sketch, RIGHTARG = text, FUNCTION = sketch_text_concat);
COMMENT ON OPERATOR || (sketch, text) IS 'join as text, and warn that no value is added';

CREATE OPERATOR || (LEFTARG = text, RIGHTARG = sketch, FUNCTION = text_sketch_concat);
COMMENT ON OPERATOR || (text, sketch) IS 'join as text, and warn that no value is added';

CREATE FUNCTION sketch_reduce(sketch sketch, p integer) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_reduce(sketch, integer) IS 'lower the precision of a sketch';

CREATE FUNCTION sketch_to_hll(sketch sketch) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_to_hll(sketch) IS 'hll sketch of the same values';

-- Reading sketches

CREATE FUNCTION cardinality(sketch sketch) RETURNS bigint
    AS 'MODULE_PATHNAME', 'sketch_cardinality' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION cardinality(sketch) IS 'estimated number of distinct values';

CREATE FUNCTION sketch_bounds(
    sketch sketch, confidence float8 DEFAULT 0.95,
    OUT lower bigint, OUT estimate bigint, OUT upper bigint
)
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_bounds(sketch, float8) IS 'interval for the number of distinct values';

CREATE FUNCTION sketch_info(sketch sketch) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_info(sketch) IS 'parameters, size and standard error of a sketch';

CREATE FUNCTION sketch_estimate(sketch sketch, method text) RETURNS float8
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_estimate(sketch, text) IS 'estimate by one of the classic methods';

CREATE FUNCTION sketch_intersection_count(a sketch, b sketch) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 500;
COMMENT ON FUNCTION sketch_intersection_count(sketch, sketch) IS
    'estimated number of values in both';

CREATE FUNCTION sketch_difference_count(a sketch, b sketch) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 500;
COMMENT ON FUNCTION sketch_difference_count(sketch, sketch) IS
    'estimated number of values in a and not in b';

CREATE FUNCTION sketch_jaccard(a sketch, b sketch) RETURNS float8
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 500;
COMMENT ON FUNCTION sketch_jaccard(sketch, sketch) IS
    'estimated share of all values that are in both';

CREATE FUNCTION sketch_intersection_bounds(
    a sketch, b sketch, confidence float8 DEFAULT 0.95,
    OUT lower bigint, OUT estimate bigint, OUT upper bigint
)
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 1000;
COMMENT ON FUNCTION sketch_intersection_bounds(sketch, sketch, float8) IS
    'interval for the number of values in both';

CREATE FUNCTION sketch_intersection_count(sketches sketch[]) RETURNS bigint
    AS 'MODULE_PATHNAME', 'sketch_array_intersection_count'
    LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 5000;
COMMENT ON FUNCTION sketch_intersection_count(sketch[]) IS
    'estimated number of values in all of up to 8 sketches';

CREATE FUNCTION sketch_intersection_bounds(
    sketches sketch[], OUT lower bigint, OUT estimate bigint, OUT upper bigint
)
    AS 'MODULE_PATHNAME', 'sketch_array_intersection_bounds'
    LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION sketch_intersection_bounds(sketch[]) IS
    '95 % interval for the number of values in all of up to 8 sketches';

-- This has a name of its own, or sketch_intersection_bounds($1, $2) would be ambiguous.
CREATE FUNCTION sketch_intersection_bounds_at(
    sketches sketch[], confidence float8, OUT lower bigint, OUT estimate bigint, OUT upper bigint
)
    AS 'MODULE_PATHNAME', 'sketch_array_intersection_bounds'
    LANGUAGE C IMMUTABLE PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION sketch_intersection_bounds_at(sketch[], float8) IS
    'interval for the number of values in all of up to 8 sketches, at a confidence';

-- postgresql-hll

CREATE FUNCTION sketch_from_pghll(bytes bytea) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_from_pghll(bytea) IS 'read the bytes of a postgresql-hll value';

CREATE FUNCTION sketch_to_pghll(sketch sketch, regwidth integer DEFAULT 5) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_to_pghll(sketch, integer) IS 'write the bytes of a postgresql-hll value';

-- Apache DataSketches

CREATE FUNCTION sketch_from_datasketches(bytes bytea) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_from_datasketches(bytea) IS 'read the bytes of a DataSketches HLL sketch';

CREATE FUNCTION sketch_to_datasketches(sketch sketch) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_to_datasketches(sketch) IS 'write the bytes of a DataSketches HLL sketch';

-- The aggregates' support functions

CREATE FUNCTION sketch_agg_support(internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_agg_support(internal) IS 'planner support for the transition functions';

CREATE FUNCTION hyperbit_agg_trans(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION hyperbit_agg_trans(internal, anycompatible) IS 'aggregate transition function';

CREATE FUNCTION hyperbit_agg_trans(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION hyperbit_agg_trans(internal, anycompatible, integer) IS
    'aggregate transition function';

CREATE FUNCTION hyperbit_agg_serial(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_agg_serial(internal) IS 'aggregate serial function';

CREATE FUNCTION hyperbit_agg_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_agg_final(internal) IS 'aggregate final function';

CREATE FUNCTION hll_agg_trans(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION hll_agg_trans(internal, anycompatible) IS 'aggregate transition function';

CREATE FUNCTION hll_agg_trans(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION hll_agg_trans(internal, anycompatible, integer) IS
    'aggregate transition function';

CREATE FUNCTION hll_agg_serial(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hll_agg_serial(internal) IS 'aggregate serial function';

CREATE FUNCTION hll_agg_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hll_agg_final(internal) IS 'aggregate final function';

CREATE FUNCTION pghll_agg_trans(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION pghll_agg_trans(internal, anycompatible) IS 'aggregate transition function';

CREATE FUNCTION pghll_agg_trans(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION pghll_agg_trans(internal, anycompatible, integer) IS
    'aggregate transition function';

CREATE FUNCTION pghll_agg_serial(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION pghll_agg_serial(internal) IS 'aggregate serial function';

CREATE FUNCTION pghll_agg_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION pghll_agg_final(internal) IS 'aggregate final function';

CREATE FUNCTION datasketches_agg_trans(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION datasketches_agg_trans(internal, anycompatible) IS
    'aggregate transition function';

CREATE FUNCTION datasketches_agg_trans(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION datasketches_agg_trans(internal, anycompatible, integer) IS
    'aggregate transition function';

CREATE FUNCTION datasketches_agg_serial(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_agg_serial(internal) IS 'aggregate serial function';

CREATE FUNCTION datasketches_agg_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_agg_final(internal) IS 'aggregate final function';

CREATE FUNCTION approx_count_distinct_trans(internal, anycompatible, float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE SUPPORT sketch_agg_support;
COMMENT ON FUNCTION approx_count_distinct_trans(internal, anycompatible, float8) IS
    'aggregate transition function';

CREATE FUNCTION approx_count_distinct_final(internal) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION approx_count_distinct_final(internal) IS 'aggregate final function';

CREATE FUNCTION sketch_agg_combine(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_agg_combine(internal, internal) IS 'aggregate combine function';

CREATE FUNCTION sketch_agg_deserial(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_agg_deserial(bytea, internal) IS 'aggregate deserial function';

CREATE FUNCTION sketch_union_agg_trans(internal, sketch) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 100 SUPPORT sketch_agg_support;
COMMENT ON FUNCTION sketch_union_agg_trans(internal, sketch) IS 'aggregate transition function';

CREATE FUNCTION sketch_union_agg_combine(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_union_agg_combine(internal, internal) IS 'aggregate combine function';

CREATE FUNCTION hyperbit_stream_count_trans(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_stream_count_trans(internal, anycompatible) IS
    'aggregate transition function';

CREATE FUNCTION hyperbit_stream_count_trans(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_stream_count_trans(internal, anycompatible, integer) IS
    'aggregate transition function';

CREATE FUNCTION hyperbit_stream_count_final(internal) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_stream_count_final(internal) IS 'aggregate final function';

CREATE FUNCTION hyperbitbit_count_trans(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbitbit_count_trans(internal, anycompatible) IS
    'aggregate transition function';

CREATE FUNCTION hyperbitbit_count_final(internal) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbitbit_count_final(internal) IS 'aggregate final function';

-- The support functions of their moving forms, for windows

CREATE FUNCTION hyperbit_window_add(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_window_add(internal, anycompatible) IS
    'moving aggregate transition function';

CREATE FUNCTION hyperbit_window_add(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_window_add(internal, anycompatible, integer) IS
    'moving aggregate transition function';

CREATE FUNCTION hyperbit_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_window_final(internal) IS 'moving aggregate final function';

CREATE FUNCTION hll_window_add(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hll_window_add(internal, anycompatible) IS
    'moving aggregate transition function';

CREATE FUNCTION hll_window_add(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hll_window_add(internal, anycompatible, integer) IS
    'moving aggregate transition function';

CREATE FUNCTION hll_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hll_window_final(internal) IS 'moving aggregate final function';

CREATE FUNCTION pghll_window_add(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION pghll_window_add(internal, anycompatible) IS
    'moving aggregate transition function';

CREATE FUNCTION pghll_window_add(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION pghll_window_add(internal, anycompatible, integer) IS
    'moving aggregate transition function';

CREATE FUNCTION pghll_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION pghll_window_final(internal) IS 'moving aggregate final function';

CREATE FUNCTION datasketches_window_add(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_window_add(internal, anycompatible) IS
    'moving aggregate transition function';

CREATE FUNCTION datasketches_window_add(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_window_add(internal, anycompatible, integer) IS
    'moving aggregate transition function';

CREATE FUNCTION datasketches_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION datasketches_window_final(internal) IS 'moving aggregate final function';

CREATE FUNCTION approx_count_distinct_window_add(internal, anycompatible, float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION approx_count_distinct_window_add(internal, anycompatible, float8) IS
    'moving aggregate transition function';

CREATE FUNCTION approx_count_distinct_window_final(internal) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION approx_count_distinct_window_final(internal) IS
    'moving aggregate final function';

CREATE FUNCTION sketch_window_remove(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_window_remove(internal, anycompatible) IS
    'moving aggregate inverse function';

CREATE FUNCTION sketch_window_remove(internal, anycompatible, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_window_remove(internal, anycompatible, integer) IS
    'moving aggregate inverse function';

CREATE FUNCTION sketch_window_remove(internal, anycompatible, float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_window_remove(internal, anycompatible, float8) IS
    'moving aggregate inverse function';

CREATE FUNCTION sketch_union_window_add(internal, sketch) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE COST 100;
COMMENT ON FUNCTION sketch_union_window_add(internal, sketch) IS
    'moving aggregate transition function';

CREATE FUNCTION sketch_union_window_remove(internal, sketch) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_union_window_remove(internal, sketch) IS
    'moving aggregate inverse function';

CREATE FUNCTION sketch_union_window_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION sketch_union_window_final(internal) IS 'moving aggregate final function';

-- Aggregates
--
-- At the default precision a group's state takes about 200 bytes for 10 values, under 1 kB for 100,
-- and about 10 kB beyond. SSPACE matters when there are many groups, and most of those are small.
-- Hash aggregation goes on to measure the real size.

CREATE AGGREGATE approx_count_distinct(anycompatible) (
    SFUNC = hyperbit_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = approx_count_distinct_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hyperbit_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = approx_count_distinct_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_count_distinct(anycompatible) IS 'estimated number of distinct values';

CREATE AGGREGATE approx_count_distinct(anycompatible, integer) (
    SFUNC = hyperbit_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = approx_count_distinct_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hyperbit_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = approx_count_distinct_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_count_distinct(anycompatible, integer) IS
    'estimated number of distinct values, at a precision';

-- PostgreSQL also chooses this for an untyped or smallint precision, so it takes those too.
CREATE AGGREGATE approx_count_distinct(anycompatible, float8) (
    SFUNC = approx_count_distinct_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = approx_count_distinct_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = approx_count_distinct_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = approx_count_distinct_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_count_distinct(anycompatible, float8) IS
    'estimated number of distinct values, with at most this standard error';

CREATE AGGREGATE hyperbit_agg(anycompatible) (
    SFUNC = hyperbit_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = hyperbit_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hyperbit_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = hyperbit_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hyperbit_agg(anycompatible) IS 'hyperbit sketch of the values';

CREATE AGGREGATE hyperbit_agg(anycompatible, integer) (
    SFUNC = hyperbit_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = hyperbit_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hyperbit_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = hyperbit_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hyperbit_agg(anycompatible, integer) IS
    'hyperbit sketch of the values, at a precision';

CREATE AGGREGATE hll_agg(anycompatible) (
    SFUNC = hll_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = hll_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hll_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hll_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = hll_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hll_agg(anycompatible) IS 'hll sketch of the values';

CREATE AGGREGATE hll_agg(anycompatible, integer) (
    SFUNC = hll_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = hll_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = hll_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = hll_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = hll_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hll_agg(anycompatible, integer) IS 'hll sketch of the values, at a precision';

CREATE AGGREGATE pghll_agg(anycompatible) (
    SFUNC = pghll_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = pghll_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = pghll_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = pghll_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = pghll_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pghll_agg(anycompatible) IS
    'hll sketch of the values, hashed as postgresql-hll does';

CREATE AGGREGATE pghll_agg(anycompatible, integer) (
    SFUNC = pghll_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = pghll_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = pghll_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = pghll_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = pghll_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pghll_agg(anycompatible, integer) IS
    'hll sketch of the values, hashed as postgresql-hll does, at a precision';

CREATE AGGREGATE datasketches_agg(anycompatible) (
    SFUNC = datasketches_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = datasketches_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = datasketches_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = datasketches_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = datasketches_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE datasketches_agg(anycompatible) IS
    'hll sketch of the values, hashed as DataSketches does';

CREATE AGGREGATE datasketches_agg(anycompatible, integer) (
    SFUNC = datasketches_agg_trans, STYPE = internal, SSPACE = 1024,
    FINALFUNC = datasketches_agg_final, COMBINEFUNC = sketch_agg_combine,
    SERIALFUNC = datasketches_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = datasketches_window_add, MINVFUNC = sketch_window_remove, MSTYPE = internal,
    MFINALFUNC = datasketches_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE datasketches_agg(anycompatible, integer) IS
    'hll sketch of the values, hashed as DataSketches does, at a precision';

CREATE AGGREGATE sketch_union_agg(sketch) (
    SFUNC = sketch_union_agg_trans, STYPE = internal, SSPACE = 10240,
    FINALFUNC = hyperbit_agg_final, COMBINEFUNC = sketch_union_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial,
    MSFUNC = sketch_union_window_add, MINVFUNC = sketch_union_window_remove, MSTYPE = internal,
    MFINALFUNC = sketch_union_window_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE sketch_union_agg(sketch) IS 'sketch of the values in any of the sketches';

-- Sedgewick's one-pass counters can't merge, so they have no combine function.

CREATE AGGREGATE hyperbit_stream_count(anycompatible) (
    SFUNC = hyperbit_stream_count_trans, STYPE = internal, SSPACE = 640,
    FINALFUNC = hyperbit_stream_count_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hyperbit_stream_count(anycompatible) IS
    'Sedgewick''s HyperBit; repeats and order move its answer';

CREATE AGGREGATE hyperbit_stream_count(anycompatible, integer) (
    SFUNC = hyperbit_stream_count_trans, STYPE = internal, SSPACE = 640,
    FINALFUNC = hyperbit_stream_count_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hyperbit_stream_count(anycompatible, integer) IS
    'Sedgewick''s HyperBit; repeats and order move its answer';

CREATE AGGREGATE hyperbitbit_count(anycompatible) (
    SFUNC = hyperbitbit_count_trans, STYPE = internal, SSPACE = 48,
    FINALFUNC = hyperbitbit_count_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hyperbitbit_count(anycompatible) IS
    'Sedgewick''s HyperBitBit; repeats and order move its answer';

-- Citus. It splits an aggregate named bit_or between its workers, so in a query of a distributed
-- table the library rewrites each aggregate that can merge in terms of these.

CREATE FUNCTION sketch_bit_or_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME', 'hyperbit_agg_final' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION sketch_bit_or_final(internal) IS 'aggregate final function';

CREATE AGGREGATE bit_or(sketch) (
    SFUNC = sketch_union_agg_trans, STYPE = internal, SSPACE = 10240,
    FINALFUNC = sketch_bit_or_final, COMBINEFUNC = sketch_union_agg_combine,
    SERIALFUNC = hyperbit_agg_serial, DESERIALFUNC = sketch_agg_deserial, PARALLEL = SAFE
);
COMMENT ON AGGREGATE bit_or(sketch) IS 'internal: as sketch_union_agg, but NULL for no sketches';

CREATE FUNCTION hyperbit_split_row(sketch, anycompatible) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_split_row(sketch, anycompatible) IS 'internal: sketch of one row';

CREATE FUNCTION hyperbit_split_row(sketch, anycompatible, integer) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_split_row(sketch, anycompatible, integer) IS
    'internal: sketch of one row, at a precision';

CREATE FUNCTION hyperbit_precision(float8) RETURNS integer
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_precision(float8) IS 'internal: precision for an error rate';

CREATE FUNCTION hyperbit_split_result(sketch, sketch, integer, integer) RETURNS sketch
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_split_result(sketch, sketch, integer, integer) IS
    'internal: checks the precision of a union of shards'' sketches';

-- The planner's statistics

-- The library reads and writes this table by column position. Nobody else may read it, since a
-- sketch can reveal whether a value is present.
CREATE TABLE hyperbit_catalog (
    relid oid NOT NULL,
    attnum smallint NOT NULL,
    inherited boolean NOT NULL,
    analyzed_at timestamptz NOT NULL,
    row_count bigint NOT NULL,
    value_count bigint NOT NULL,
    hashed_as text NOT NULL,
    storage bigint NOT NULL,
    changes bigint NOT NULL,
    option_set float8 NOT NULL,
    option_before float8 NOT NULL,
    sketch sketch NOT NULL,
    CONSTRAINT hyperbit_catalog_pkey PRIMARY KEY (relid, attnum, inherited)
) USING heap;
ALTER TABLE hyperbit_catalog ALTER sketch SET STORAGE external;
COMMENT ON TABLE hyperbit_catalog IS 'internal: sketches kept by hyperbit_analyze';

-- With no policy, this hides every row even from GRANT ON ALL TABLES and pg_read_all_data.
ALTER TABLE hyperbit_catalog ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION hyperbit_discard_row() RETURNS trigger
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_discard_row() IS 'internal: keeps replicated rows out';

-- A publication FOR ALL TABLES includes the catalog, whose OIDs mean nothing on another server.
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_catalog
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_catalog ENABLE REPLICA TRIGGER discard_replicated;

-- Always empty. It takes the entries of a dump made by version 0.1.0, as its namesake in
-- hyperbit_internal takes those of later ones.
CREATE TABLE hyperbit_dump (
    schemaname name,
    tablename name,
    attname name,
    inherited boolean,
    analyzed_at timestamptz,
    row_count bigint,
    value_count bigint,
    hashed_as text,
    option_set float8,
    option_before float8,
    sketch sketch,
    stale_reason text
);
GRANT SELECT, INSERT ON hyperbit_dump TO PUBLIC;
COMMENT ON TABLE hyperbit_dump IS 'internal: carries statistics through pg_dump';

CREATE FUNCTION hyperbit_entries() RETURNS SETOF hyperbit_dump
    AS 'MODULE_PATHNAME' LANGUAGE C STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION hyperbit_entries() IS 'internal: statistics that the user may see';

CREATE FUNCTION hyperbit_restore_entry() RETURNS trigger
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_restore_entry() IS 'internal: files a dumped entry';

CREATE TRIGGER restore_entry BEFORE INSERT ON hyperbit_dump
    FOR EACH ROW EXECUTE FUNCTION hyperbit_restore_entry();
ALTER TABLE hyperbit_dump ENABLE ALWAYS TRIGGER restore_entry;

-- As in hyperbit_analyze, a column that its sketch can't tell from a unique one counts as unique.
CREATE VIEW hyperbit_stats AS
    SELECT schemaname, tablename, attname, inherited, row_count,
           row_count - value_count AS null_count,
           (SELECT CASE WHEN upper >= value_count THEN value_count ELSE estimate END
            FROM sketch_bounds(sketch, 0.999::float8)) AS n_distinct,
           analyzed_at, pg_catalog.statement_timestamp() - analyzed_at AS age,
           stale_reason IS NOT NULL AS stale, stale_reason, sketch
    FROM hyperbit_entries();
GRANT SELECT ON hyperbit_stats TO PUBLIC;
COMMENT ON VIEW hyperbit_stats IS 'sketches kept by hyperbit_analyze, shown as pg_stats would';

CREATE FUNCTION hyperbit_analyze(relation regclass, columns text[] DEFAULT NULL)
    RETURNS TABLE (column_name text, old_estimate bigint, measured bigint, ratio float8)
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE ROWS 20;
COMMENT ON FUNCTION hyperbit_analyze(regclass, text[]) IS
    'measure a table''s distinct counts for the planner, and keep their sketches';

CREATE FUNCTION hyperbit_forget(relation regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_forget(regclass) IS 'undo hyperbit_analyze';

CREATE FUNCTION hyperbit_join_rows(
    left_relation regclass, left_column text, right_relation regclass, right_column text
) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C STABLE STRICT PARALLEL RESTRICTED COST 10000;
COMMENT ON FUNCTION hyperbit_join_rows(regclass, text, regclass, text) IS
    'estimated rows of an equi-join of two measured columns';

CREATE PROCEDURE hyperbit_refresh() AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON PROCEDURE hyperbit_refresh() IS
    'fold and check the caller''s roll-ups, and measure again whatever of theirs is stale';

-- Every dump must be able to read the tables that carry statistics, whatever has been revoked in the
-- extension's own schema and whatever that is renamed to. So they have a schema to themselves.
CREATE SCHEMA hyperbit_internal;
COMMENT ON SCHEMA hyperbit_internal IS 'internal: statistics of the hyperbit extension';

CREATE TABLE hyperbit_internal.expressions (
    relid oid NOT NULL,
    inherited boolean NOT NULL,
    fingerprint bigint NOT NULL,
    n_distinct float8 NOT NULL,
    CONSTRAINT expressions_pkey PRIMARY KEY (relid, inherited, fingerprint)
) USING heap;
COMMENT ON TABLE hyperbit_internal.expressions IS
    'internal: distinct counts of expressions and column groups';
ALTER TABLE hyperbit_internal.expressions ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.expressions
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.expressions ENABLE REPLICA TRIGGER discard_replicated;

CREATE TABLE hyperbit_internal.keys (
    relid oid NOT NULL,
    columns smallint[] NOT NULL,
    key_group oid NOT NULL,
    CONSTRAINT keys_pkey PRIMARY KEY (relid, columns)
) USING heap;
COMMENT ON TABLE hyperbit_internal.keys IS 'internal: join keys, and the groups that they are in';
ALTER TABLE hyperbit_internal.keys ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.keys
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.keys ENABLE REPLICA TRIGGER discard_replicated;

-- A key's column with a negative number is one of these expressions.
CREATE TABLE hyperbit_internal.computed_keys (
    relid oid NOT NULL,
    number smallint NOT NULL,
    expression text NOT NULL,
    type_oid oid NOT NULL,
    collation_oid oid NOT NULL,
    CONSTRAINT computed_keys_pkey PRIMARY KEY (relid, number)
) USING heap;
COMMENT ON TABLE hyperbit_internal.computed_keys IS 'internal: expressions that are joined';
ALTER TABLE hyperbit_internal.computed_keys ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.computed_keys
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.computed_keys ENABLE REPLICA TRIGGER discard_replicated;

-- Samples are copies of users' rows. Being unlogged keeps them out of every kind of replication.
CREATE UNLOGGED TABLE hyperbit_internal.samples (
    relid oid NOT NULL,
    columns smallint[] NOT NULL,
    choice oid NOT NULL,
    analyzed_at timestamptz NOT NULL,
    row_count bigint NOT NULL,
    storage bigint NOT NULL,
    changes bigint NOT NULL,
    estimated_rows float8 NOT NULL,
    hashed_as text NOT NULL,
    sampled_columns smallint[] NOT NULL,
    sampled_rows bigint NOT NULL,
    bytes bigint NOT NULL,
    sample bytea NOT NULL,  -- Empty, unless a library that knows of no pieces has stored it.
    CONSTRAINT samples_pkey PRIMARY KEY (relid, columns)
) USING heap;
ALTER TABLE hyperbit_internal.samples ALTER sample SET STORAGE external;
COMMENT ON TABLE hyperbit_internal.samples IS 'internal: samples made by hyperbit_analyze_joins';
ALTER TABLE hyperbit_internal.samples ENABLE ROW LEVEL SECURITY;

-- Row security doesn't cover a TOAST table, so a sample is cut into pieces that are stored in line.
-- Part 0 has its values, and each other part the column of that number.
CREATE UNLOGGED TABLE hyperbit_internal.sample_pieces (
    relid oid NOT NULL,
    part smallint NOT NULL,
    columns smallint[] NOT NULL,
    choice oid NOT NULL,
    piece integer NOT NULL,
    bytes bytea NOT NULL,
    CONSTRAINT sample_pieces_pkey PRIMARY KEY (relid, part, columns, piece)
) USING heap;
ALTER TABLE hyperbit_internal.sample_pieces
    ALTER columns SET STORAGE plain,
    ALTER bytes SET STORAGE plain,
    ALTER bytes SET STATISTICS 0,
    ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE hyperbit_internal.sample_pieces IS 'internal: the rows that samples hold';

CREATE FUNCTION hyperbit_analyze_joins(query text DEFAULT NULL)
    RETURNS TABLE (
        key_group bigint, schemaname name, tablename name, columns text[], row_count bigint,
        sampled_rows bigint, bytes bigint
    )
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE ROWS 20;
COMMENT ON FUNCTION hyperbit_analyze_joins(text) IS
    'sample the join keys of a query, which is not run, or else of the caller''s foreign keys';

CREATE FUNCTION hyperbit_analyze_joins(queries text[])
    RETURNS TABLE (
        key_group bigint, schemaname name, tablename name, columns text[], row_count bigint,
        sampled_rows bigint, bytes bigint
    )
    AS 'MODULE_PATHNAME', 'hyperbit_analyze_workload' LANGUAGE C VOLATILE ROWS 20;
COMMENT ON FUNCTION hyperbit_analyze_joins(text[]) IS
    'sample the join keys of many queries, skipping whatever cannot be used';

CREATE FUNCTION hyperbit_internal.join_keys()
    RETURNS TABLE (
        key_group bigint, schemaname name, tablename name, columns text[], row_count bigint,
        sampled_rows bigint, bytes bigint, analyzed_at timestamptz, stale_reason text
    )
    AS 'MODULE_PATHNAME', 'hyperbit_join_keys' LANGUAGE C STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION hyperbit_internal.join_keys() IS 'internal: keys that the user may see';

CREATE VIEW hyperbit_join_keys AS
    SELECT key_group, schemaname, tablename, columns, row_count, sampled_rows, bytes,
           analyzed_at, pg_catalog.statement_timestamp() - analyzed_at AS age,
           stale_reason IS NOT NULL AS stale, stale_reason
    FROM hyperbit_internal.join_keys();
GRANT SELECT ON hyperbit_join_keys TO PUBLIC;
COMMENT ON VIEW hyperbit_join_keys IS 'keys sampled by hyperbit_analyze_joins';

-- Always empty. A dump gives it the entries that its user may see, by name, and in a restore a
-- trigger files them in the catalog under their new numbers.
CREATE TABLE hyperbit_internal.hyperbit_dump (LIKE hyperbit_dump) USING heap;
COMMENT ON TABLE hyperbit_internal.hyperbit_dump IS 'internal: carries statistics through pg_dump';
CREATE TRIGGER restore_entry BEFORE INSERT ON hyperbit_internal.hyperbit_dump
    FOR EACH ROW EXECUTE FUNCTION hyperbit_restore_entry();
ALTER TABLE hyperbit_internal.hyperbit_dump ENABLE ALWAYS TRIGGER restore_entry;

CREATE FUNCTION hyperbit_internal.dumped_entries() RETURNS SETOF hyperbit_internal.hyperbit_dump
    AS 'MODULE_PATHNAME', 'hyperbit_dumped_entries' LANGUAGE C STABLE;
COMMENT ON FUNCTION hyperbit_internal.dumped_entries() IS
    'internal: statistics of the tables that a dump holds';
SELECT pg_catalog.pg_extension_config_dump('hyperbit_internal.hyperbit_dump'::regclass,
    'WHERE false UNION ALL SELECT * FROM hyperbit_internal.dumped_entries()'::text);

-- Likewise for the key groups, whose samples are never dumped.
CREATE TABLE hyperbit_internal.hyperbit_dump_keys (
    schemaname name,
    tablename name,
    columns text[],
    joined_schemaname name,
    joined_tablename name,
    joined_columns text[]
) USING heap;
COMMENT ON TABLE hyperbit_internal.hyperbit_dump_keys IS 'internal: carries key groups through pg_dump';
CREATE TRIGGER restore_entry BEFORE INSERT ON hyperbit_internal.hyperbit_dump_keys
    FOR EACH ROW EXECUTE FUNCTION hyperbit_restore_entry();
ALTER TABLE hyperbit_internal.hyperbit_dump_keys ENABLE ALWAYS TRIGGER restore_entry;

CREATE FUNCTION hyperbit_internal.dumped_keys() RETURNS SETOF hyperbit_internal.hyperbit_dump_keys
    AS 'MODULE_PATHNAME', 'hyperbit_dumped_keys' LANGUAGE C STABLE;
COMMENT ON FUNCTION hyperbit_internal.dumped_keys() IS 'internal: keys of the tables that a dump holds';
SELECT pg_catalog.pg_extension_config_dump('hyperbit_internal.hyperbit_dump_keys'::regclass,
    'WHERE false UNION ALL SELECT * FROM hyperbit_internal.dumped_keys()'::text);

-- A restore may disable triggers, but not constraints.
CREATE FUNCTION hyperbit_internal.restore(record) RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_restore_unguarded' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.restore(record) IS
    'internal: files a dumped row that no trigger has caught';
ALTER TABLE hyperbit_dump
    ADD CONSTRAINT restored CHECK (hyperbit_internal.restore(hyperbit_dump.*));
ALTER TABLE hyperbit_internal.hyperbit_dump
    ADD CONSTRAINT restored CHECK (hyperbit_internal.restore(hyperbit_dump.*));
ALTER TABLE hyperbit_internal.hyperbit_dump_keys
    ADD CONSTRAINT restored CHECK (hyperbit_internal.restore(hyperbit_dump_keys.*));

-- Roll-ups

CREATE FUNCTION hyperbit_create_rollup(
    name text, query text, keep_history boolean DEFAULT true, with_data boolean DEFAULT true,
    if_not_exists boolean DEFAULT false
) RETURNS regclass
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_create_rollup(text, text, boolean, boolean, boolean) IS
    'make a view with the rows of a grouping query, which keeps itself current';

CREATE FUNCTION hyperbit_rebuild_rollup(rollup regclass, condition text) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_rebuild_rollup(regclass, text) IS
    'replace the groups whose keys meet a condition with what the table holds now';

CREATE FUNCTION hyperbit_alter_rollup(rollup regclass, query text) RETURNS regclass
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_alter_rollup(regclass, text) IS 'give a roll-up a new query, and keep its history';

CREATE FUNCTION hyperbit_check_rollup(rollup regclass) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_check_rollup(regclass) IS
    'compare a roll-up with its table, and return how many groups differ';

CREATE FUNCTION hyperbit_accept_rollup(rollup regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_accept_rollup(regclass) IS
    'vouch for the pruned groups of a roll-up that no check can verify';

CREATE FUNCTION hyperbit_drop_rollup(rollup regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_drop_rollup(regclass) IS 'remove a roll-up, and its triggers';

CREATE FUNCTION hyperbit_internal.rollup_health()
    RETURNS TABLE (
        rollup regclass, relation regclass, source regclass, parts_table regclass, time_zone text,
        parts bigint, unfolded_parts bigint, updated_rows bigint, deleted_rows bigint,
        is_maintained boolean, problem text, keeps_history boolean, answers_queries boolean
    )
    AS 'MODULE_PATHNAME', 'hyperbit_rollups' LANGUAGE C STABLE ROWS 10;
COMMENT ON FUNCTION hyperbit_internal.rollup_health() IS 'internal: roll-ups that the user may see';

CREATE VIEW hyperbit_rollups AS
    SELECT rollup, relation, pg_catalog.pg_get_viewdef(source::oid) AS query, time_zone,
           pg_catalog.pg_total_relation_size(parts_table) AS bytes, parts, unfolded_parts,
           updated_rows, deleted_rows, is_maintained, parts_table, keeps_history, answers_queries, problem
    FROM hyperbit_internal.rollup_health();
GRANT SELECT ON hyperbit_rollups TO PUBLIC;
COMMENT ON VIEW hyperbit_rollups IS 'roll-ups made by hyperbit_create_rollup';

-- A roll-up's view calls this, and so carries the roll-up's record through a dump.
CREATE FUNCTION hyperbit_internal.is_rollup(source regclass, settings text[]) RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_is_rollup' LANGUAGE C STABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_internal.is_rollup(regclass, text[]) IS
    'internal: names a roll-up''s query and settings';

CREATE FUNCTION hyperbit_internal.unite_trans(internal, sketch) RETURNS internal
    AS 'MODULE_PATHNAME', 'hyperbit_unite_trans' LANGUAGE C IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_internal.unite_trans(internal, sketch) IS 'aggregate transition function';

CREATE FUNCTION hyperbit_internal.unite_final(internal) RETURNS sketch
    AS 'MODULE_PATHNAME', 'hyperbit_unite_final' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION hyperbit_internal.unite_final(internal) IS 'aggregate final function';

CREATE AGGREGATE hyperbit_internal.unite(sketch) (
    SFUNC = hyperbit_internal.unite_trans, STYPE = internal, SSPACE = 2560,
    FINALFUNC = hyperbit_internal.unite_final, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hyperbit_internal.unite(sketch) IS 'internal: unites the parts of a roll-up''s group';

CREATE FUNCTION hyperbit_internal.note_insert(regclass, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_insert' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.note_insert(regclass, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.note_update(regclass, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_update' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.note_update(regclass, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.note_delete(regclass, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_delete' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.note_delete(regclass, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.flush_rollups() RETURNS trigger
    AS 'MODULE_PATHNAME', 'hyperbit_flush_rollups' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.flush_rollups() IS 'internal: stores a statement''s parts';

-- The same for the triggers of format 2, which have a number in place of the view.
CREATE FUNCTION hyperbit_internal.capture_insert(bigint, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_insert' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.capture_insert(bigint, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.capture_update(bigint, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_update' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.capture_update(bigint, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.capture_delete(bigint, VARIADIC "any") RETURNS boolean
    AS 'MODULE_PATHNAME', 'hyperbit_note_delete' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.capture_delete(bigint, "any") IS
    'internal: passes a row on to a roll-up';

CREATE FUNCTION hyperbit_internal.edit_history() RETURNS trigger
    AS 'MODULE_PATHNAME', 'hyperbit_edit_history' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.edit_history() IS 'internal: inserts into a roll-up, or deletes from one';

CREATE FUNCTION hyperbit_internal.note_parts() RETURNS trigger
    AS 'MODULE_PATHNAME', 'hyperbit_note_parts' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.note_parts() IS 'internal: notes that SQL changes a roll-up''s parts';

CREATE TABLE hyperbit_internal.rollup_records (
    rollup oid NOT NULL,
    format smallint NOT NULL,
    id bigint NOT NULL,
    source oid NOT NULL,
    parts oid NOT NULL,
    relid oid NOT NULL,
    columns smallint[] NOT NULL,
    time_column smallint,
    settings text[] NOT NULL,
    keeps_history boolean NOT NULL,
    counts_values boolean NOT NULL,
    CONSTRAINT rollup_records_pkey PRIMARY KEY (rollup)
) USING heap;
COMMENT ON TABLE hyperbit_internal.rollup_records IS 'internal: the objects and settings of each roll-up';
ALTER TABLE hyperbit_internal.rollup_records ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.rollup_records
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.rollup_records ENABLE REPLICA TRIGGER discard_replicated;

-- The library writes this table by column position. The times are the ends of ranges.
CREATE TABLE hyperbit_internal.rollup_marks (
    rollup oid NOT NULL,
    id bigint NOT NULL,
    reason text NOT NULL,
    times bigint[] NOT NULL,
    row_count bigint NOT NULL,
    CONSTRAINT rollup_marks_pkey PRIMARY KEY (rollup, id)
) USING heap;
COMMENT ON TABLE hyperbit_internal.rollup_marks IS 'internal: where a roll-up may differ from its table';
ALTER TABLE hyperbit_internal.rollup_marks ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.rollup_marks
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.rollup_marks ENABLE REPLICA TRIGGER discard_replicated;

CREATE TABLE hyperbit_internal.rollup_members (
    rollup oid NOT NULL,
    relid oid NOT NULL,
    relfilenode oid,
    times bigint[] NOT NULL,
    CONSTRAINT rollup_members_pkey PRIMARY KEY (rollup, relid)
) USING heap;
COMMENT ON TABLE hyperbit_internal.rollup_members IS 'internal: the tables whose rows a roll-up has';
ALTER TABLE hyperbit_internal.rollup_members ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON hyperbit_internal.rollup_members
    FOR EACH ROW EXECUTE FUNCTION hyperbit_discard_row();
ALTER TABLE hyperbit_internal.rollup_members ENABLE REPLICA TRIGGER discard_replicated;

CREATE FUNCTION hyperbit_internal.check_command() RETURNS event_trigger
    AS 'MODULE_PATHNAME', 'hyperbit_check_command' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.check_command() IS 'internal: prepares roll-ups for a command, or refuses it';

CREATE FUNCTION hyperbit_internal.follow_drops() RETURNS void
    AS 'MODULE_PATHNAME', 'hyperbit_follow_drops' LANGUAGE C VOLATILE;
COMMENT ON FUNCTION hyperbit_internal.follow_drops() IS 'internal: drops what is left of a roll-up';

CREATE FUNCTION hyperbit_internal.follow_object(oid, oid, integer, text, pg_ddl_command) RETURNS void
    AS 'MODULE_PATHNAME', 'hyperbit_follow_object' LANGUAGE C VOLATILE STRICT;
COMMENT ON FUNCTION hyperbit_internal.follow_object(oid, oid, integer, text, pg_ddl_command) IS
    'internal: follows a change to an object that a roll-up may use';

-- A database that has no roll-up must not need the library for its commands. The library enables
-- hyperbit_before_command while there is one, though an old snapshot can't tell. A restored roll-up
-- is first heard of when one of its triggers is created.
CREATE FUNCTION hyperbit_internal.follow_command() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') = 'read committed'
        AND NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'hyperbit_before_command' AND evtenabled <> 'D')
    THEN
        IF TG_TAG <> 'CREATE TRIGGER' THEN
            RETURN;
        ELSIF NOT EXISTS (
            SELECT FROM pg_event_trigger_ddl_commands()
            JOIN pg_trigger AS t ON t.oid = objid JOIN pg_proc AS p ON p.oid = tgfoid
            WHERE proname = 'flush_rollups'
        ) THEN
            RETURN;
        END IF;
    END IF;
    IF TG_EVENT = 'sql_drop' THEN
        PERFORM hyperbit_internal.follow_drops();
    ELSE
        PERFORM hyperbit_internal.follow_object(classid, objid, objsubid, command_tag, command)
        FROM pg_event_trigger_ddl_commands();
    END IF;
END
$$;
COMMENT ON FUNCTION hyperbit_internal.follow_command() IS 'internal: tells roll-ups of commands';

CREATE EVENT TRIGGER hyperbit_before_command ON ddl_command_start WHEN TAG IN ('ALTER TABLE', 'DROP VIEW')
    EXECUTE FUNCTION hyperbit_internal.check_command();
ALTER EVENT TRIGGER hyperbit_before_command DISABLE;

CREATE EVENT TRIGGER hyperbit_after_command ON ddl_command_end
    WHEN TAG IN ('ALTER FOREIGN TABLE', 'ALTER SUBSCRIPTION', 'ALTER TABLE', 'ALTER TYPE', 'ALTER VIEW',
                 'CREATE FOREIGN TABLE', 'CREATE FUNCTION', 'CREATE INDEX', 'CREATE RULE', 'CREATE SCHEMA',
                 'CREATE SUBSCRIPTION', 'CREATE TABLE', 'CREATE TRIGGER', 'CREATE VIEW')
    EXECUTE FUNCTION hyperbit_internal.follow_command();
ALTER EVENT TRIGGER hyperbit_after_command ENABLE ALWAYS;

CREATE EVENT TRIGGER hyperbit_after_drop ON sql_drop EXECUTE FUNCTION hyperbit_internal.follow_command();
ALTER EVENT TRIGGER hyperbit_after_drop ENABLE ALWAYS;

-- Privileges

-- ALTER DEFAULT PRIVILEGES may have granted anything to anyone, or have revoked it.
DO $$
DECLARE
    private text;
    grantee text;
BEGIN
    FOR private, grantee IN
        SELECT DISTINCT name,
            CASE a.grantee WHEN 0::pg_catalog.oid THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM (
            SELECT 'TABLE ' || oid::regclass::text, relowner, relacl FROM pg_catalog.pg_class
            WHERE oid = 'hyperbit_catalog'::regclass::oid
                OR relnamespace = 'hyperbit_internal'::regnamespace::oid
            UNION ALL
            SELECT 'SCHEMA hyperbit_internal', nspowner, nspacl FROM pg_catalog.pg_namespace
            WHERE nspname = 'hyperbit_internal'::name
        ) AS objects (name, owner, acl), pg_catalog.aclexplode(acl) AS a
        WHERE a.grantee <> owner
    LOOP
        EXECUTE 'REVOKE ALL ON ' || private || ' FROM ' || grantee;
    END LOOP;
END
$$;
GRANT USAGE ON SCHEMA hyperbit_internal TO PUBLIC;
GRANT SELECT, INSERT ON hyperbit_internal.hyperbit_dump, hyperbit_internal.hyperbit_dump_keys
    TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA hyperbit_internal TO PUBLIC;
REVOKE EXECUTE ON FUNCTION hyperbit_internal.check_command(), hyperbit_internal.follow_drops(),
    hyperbit_internal.follow_object(oid, oid, integer, text, pg_ddl_command), hyperbit_internal.follow_command()
    FROM PUBLIC;
