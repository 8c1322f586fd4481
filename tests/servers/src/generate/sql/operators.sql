-- These join the integers' family, though their left sides are no integers.

CREATE FUNCTION same(numeric, integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS
'BEGIN RETURN $1 = $2; END';
CREATE FUNCTION has_length(text, integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS
'BEGIN RETURN length($1) = $2; END';
CREATE FUNCTION at_most(float8, integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS
'BEGIN RETURN $1 <= $2; END';
CREATE OPERATOR === (LEFTARG = numeric, RIGHTARG = integer, FUNCTION = same);
CREATE OPERATOR === (LEFTARG = text, RIGHTARG = integer, FUNCTION = has_length);
CREATE OPERATOR <== (LEFTARG = float8, RIGHTARG = integer, FUNCTION = at_most);
ALTER OPERATOR FAMILY integer_ops USING btree ADD
    OPERATOR 3 === (numeric, integer), OPERATOR 3 === (text, integer), OPERATOR 2 <== (float8, integer);

-- This one is not strict.

CREATE FUNCTION alike(integer, integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS
'BEGIN RETURN $1 % 3 IS NOT DISTINCT FROM $2 % 3; END';
CREATE OPERATOR <=> (LEFTARG = integer, RIGHTARG = integer, FUNCTION = alike);

-- These have well-known names, and other meanings.

CREATE SCHEMA shadow;
GRANT USAGE ON SCHEMA shadow TO PUBLIC;

CREATE FUNCTION shadow.int4eq(integer, integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS
'BEGIN RETURN $1 % 3 = $2 % 3; END';
CREATE FUNCTION shadow.texteq(text, text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS
'BEGIN RETURN lower($1) = lower($2); END';
CREATE OPERATOR shadow.= (LEFTARG = integer, RIGHTARG = integer, FUNCTION = shadow.int4eq);
CREATE OPERATOR shadow.= (LEFTARG = text, RIGHTARG = text, FUNCTION = shadow.texteq);
CREATE OPERATOR shadow.< (LEFTARG = integer, RIGHTARG = integer, FUNCTION = int4gt);

CREATE FUNCTION shadow.date_trunc(text, timestamptz) RETURNS timestamptz LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE AS
'BEGIN RETURN date_bin(''100 s'', $2, ''1800-01-01 00:00Z''); END';
CREATE FUNCTION shadow.date_part(text, timestamptz) RETURNS float8 LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE AS
'BEGIN RETURN date_part(''second'', $2); END';
CREATE FUNCTION shadow.date(timestamptz) RETURNS date LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE AS
'BEGIN RETURN $1::date + date_part(''second'', $1)::integer; END';

CREATE AGGREGATE shadow.count(integer) (SFUNC = int4xor, COMBINEFUNC = int4xor, STYPE = integer, PARALLEL = SAFE);
CREATE AGGREGATE shadow.max(integer) (SFUNC = int4smaller, STYPE = integer);
CREATE AGGREGATE shadow.approx_count_distinct(integer) (SFUNC = int4pl, COMBINEFUNC = int4pl, STYPE = integer, INITCOND = 0);
