\i tests/regress/helpers.sql
LOAD 'hyperbit';
SET max_parallel_workers_per_gather = 0;

-- One person in 200 was invited by another. Half of the mail is to the first, in any case of letters.
CREATE TABLE people AS
SELECT i AS id, 'Person' || i || '@example.org' AS email, i % 4 AS tier,
       CASE WHEN i % 200 = 0 THEN jsonb_build_object('host', i / 200) ELSE '{}' END AS profile
FROM generate_series(1, 20000) AS i;
CREATE TABLE mail (day integer, address text) PARTITION BY RANGE (day);
CREATE TABLE old_mail (address text, day integer);
ALTER TABLE mail ATTACH PARTITION old_mail DEFAULT;
INSERT INTO mail SELECT i % 30, 'PERSON' || greatest(i - 10000, 1) || '@example.org' FROM generate_series(1, 20000) AS i;
CREATE VIEW recipients AS SELECT lower(address) AS recipient FROM mail;
CREATE FUNCTION host_of(profile jsonb) RETURNS integer LANGUAGE sql IMMUTABLE RETURN (profile ->> 'host')::integer;
ANALYZE;

CREATE FUNCTION is_right(query text) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    actual float8;
BEGIN
    EXECUTE format('SELECT count(*) FROM (%s) AS q', query) INTO actual;
    RETURN near(estimate_of(query), actual, 0.25);
END
$$;
CREATE TABLE cases (name, query) AS VALUES
    ('a JSON field', $$SELECT FROM people AS guest JOIN people ON people.id = (guest.profile ->> 'host')::integer$$),
    ('a function of it', 'SELECT FROM people AS guest JOIN people ON people.id = host_of(guest.profile)'),
    ('on both sides', 'SELECT FROM people JOIN mail ON lower(email) = lower(address) WHERE id < 20'),
    ('in a view', 'SELECT FROM people JOIN recipients ON lower(email) = recipient WHERE id < 20'),
    ('left', 'SELECT FROM people LEFT JOIN mail ON lower(address) = lower(email) WHERE id < 20'),
    ('anti', $$SELECT FROM people WHERE NOT EXISTS (SELECT FROM people AS guest WHERE host_of(guest.profile) = people.id)$$),
    ('with a column', 'SELECT FROM people JOIN mail ON lower(email) = lower(address) AND tier = day % 4 WHERE id < 20');
SELECT name, is_right(query) FROM cases;
SELECT count(*) > 0 FROM cases, hyperbit_analyze_joins(query);
SELECT name, is_right(query) FROM cases;
SELECT tablename, columns FROM hyperbit_join_keys ORDER BY 1, 2;

-- They are refreshed like any other key, and outlive a new name until then.
INSERT INTO mail SELECT * FROM mail;
CALL hyperbit_refresh();
SELECT bool_and(is_right(query)) FROM cases;
ALTER TABLE mail RENAME address TO sent_to;
SELECT is_right('SELECT FROM people JOIN mail ON lower(email) = lower(sent_to) WHERE id < 20');
INSERT INTO mail SELECT * FROM mail;
CALL hyperbit_refresh();
SELECT tablename, columns, stale FROM hyperbit_join_keys ORDER BY 1, 2;
SELECT FROM unnest('{people,mail}'::regclass[]) AS t, hyperbit_forget(t);
SELECT count(*) FROM hyperbit_internal.computed_keys;

-- What can't be sampled. Somebody else's function would run with the rights of the table's owner.
CREATE ROLE regress_stranger;
CREATE FUNCTION strange(integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RAISE 'it was run'; END$$;
ALTER FUNCTION strange OWNER TO regress_stranger;
CREATE DOMAIN checked AS integer;
SELECT (SELECT count(*) FROM hyperbit_analyze_joins('SELECT FROM people, mail WHERE id = ' || side)) FROM unnest(ARRAY[
    'day + $1', 'day + (SELECT 1)', 'day + tier', 'day * random()', 'strange(day)', 'day + strange(1)',
    $$day + cardinality('{1}'::checked[])$$, 'day + 1 / 0', '30 / day'
]) AS side;
SELECT tablename, columns, stale FROM hyperbit_join_keys ORDER BY 1, 2;
SET ROLE regress_stranger;
SELECT count(*) FROM hyperbit_analyze_joins($$SELECT FROM people, mail WHERE id = day + host_of('{"host": "secret"}')$$);
RESET ROLE;
DROP FUNCTION strange;
DROP ROLE regress_stranger;
