\i tests/regress/helpers.sql
LOAD 'hyperbit';
SET max_parallel_workers_per_gather = 0;

-- a and b have 10,000 keys each, in three rows each, and share 100. ANALYZE reads all their rows.
CREATE TABLE a WITH (autovacuum_enabled = off) AS
SELECT i % 10000 AS key, i % 2000 AS tag, (i % 10000)::varchar AS label FROM generate_series(1, 30000) AS i;
CREATE TABLE b WITH (autovacuum_enabled = off) AS
SELECT 9900 + i % 10000::bigint AS key, (9900 + i % 10000)::text AS label FROM generate_series(1, 30000) AS i;
CREATE TABLE c AS SELECT i % 2000 AS tag FROM generate_series(1, 4000) AS i;
ANALYZE;

CREATE FUNCTION estimates(query text, OUT hook_off float8, OUT hook_on float8, OUT actual bigint)
LANGUAGE plpgsql AS $$
BEGIN
    SET LOCAL hyperbit.enable_planner = off;
    hook_off := estimate_of(query);
    SET LOCAL hyperbit.enable_planner = on;
    hook_on := estimate_of(query);
    EXECUTE format('SELECT count(*) FROM (%s) AS q', query) INTO actual;
END
$$;
CREATE FUNCTION first_join(query text) RETURNS text LANGUAGE sql RETURN (
    SELECT condition[2] FROM regexp_matches(plan_of(query), '( +)(?:Hash|Merge) Cond: \(\w\.(\w+)', 'g') AS condition
    ORDER BY length(condition[1]) DESC LIMIT 1
);
\set ab 'SELECT FROM a JOIN b USING (key)'
\set abc 'SELECT FROM a JOIN b USING (key) JOIN c USING (tag)'
SELECT * FROM estimates(:'ab');
SELECT first_join(:'abc');
PREPARE cached AS :ab;
SELECT estimate_of('EXECUTE cached');

SELECT count(*) FROM unnest('{a,b,c}'::regclass[]) AS t, hyperbit_analyze(t);
SELECT first_join(:'abc'), estimate_of('EXECUTE cached'), hyperbit_join_rows('a', 'key', 'b', 'key');
SELECT name, estimates.* FROM (VALUES
    ('inner', :'ab'),
    ('reversed', 'SELECT FROM b, a WHERE b.key = a.key'),
    ('varchar and text', 'SELECT FROM a JOIN b USING (label)'),
    ('three tables', :'abc'),
    ('three on one key', 'SELECT FROM a JOIN b USING (key) JOIN b AS b2 USING (key)'),
    ('left', 'SELECT FROM a LEFT JOIN b USING (key)'),
    ('full', 'SELECT FROM a FULL JOIN b USING (key)'),
    ('semi', 'SELECT FROM a WHERE key IN (SELECT key FROM b)'),
    ('anti', 'SELECT FROM a WHERE NOT EXISTS (SELECT FROM b WHERE b.key = a.key)'),
    ('other filter', :'ab' || ' WHERE tag <> 7 AND a.key IS NOT NULL'),
    ('stands back: contained', 'SELECT FROM a JOIN c USING (tag)'),
    ('stands back: key filter', :'ab' || ' WHERE a.key >= 9900'),
    ('stands back: two keys', 'SELECT FROM a JOIN b USING (key, label)'),
    ('stands back: two keys, anti', 'SELECT FROM a WHERE NOT EXISTS (SELECT FROM b WHERE b.key = a.key AND b.label = a.label)'),
    ('stands back: expression', 'SELECT FROM a JOIN b ON a.key + 9900 = b.key'),
    ('stands back: char(n)', 'SELECT FROM a JOIN b ON a.label::bpchar = b.label::bpchar')
) AS t (name, query), estimates(query);

-- A third table may have just the keys that the two share, whether it has been measured or not.
CREATE TABLE wanted AS SELECT generate_series(9900, 9999) AS key;
ANALYZE wanted;
CREATE VIEW third AS SELECT name, estimates.* FROM (VALUES
    ('in', 'WHERE key IN (SELECT key FROM wanted)'),
    ('in groups', 'WHERE key IN (SELECT key FROM wanted GROUP BY key)'),
    ('join', 'JOIN wanted USING (key)'),
    ('range', 'JOIN (VALUES (9900), (99999)) AS v (low) ON a.key >= low')
) AS t (name, rest), estimates('SELECT FROM a JOIN b USING (key) ' || rest);
TABLE third;
SELECT count(*) FROM hyperbit_analyze('wanted');
TABLE third;

-- GEQO, and a search in parts.
SET geqo_threshold = 2;
SELECT * FROM estimates(:'abc');
RESET geqo_threshold;
SET join_collapse_limit = 1;
SELECT * FROM estimates(:'abc');
RESET join_collapse_limit;

-- Changed rows weaken the correction, and then end it.
BEGIN;
UPDATE b SET key = key - 9900 WHERE key >= 19400;
SELECT hook_on BETWEEN actual * 0.9 AND actual * 2 AS allows_for_them FROM estimates(:'ab');
UPDATE b SET key = key - 9900 WHERE key >= 15000;
SELECT hook_on = hook_off AS stale FROM estimates(:'ab');
SELECT hyperbit_join_rows('a', 'key', 'b', 'key');
ROLLBACK;
VACUUM FULL b;
SELECT hook_on = hook_off AS rewritten FROM estimates(:'ab');
SELECT count(*) FROM hyperbit_analyze('b');
SELECT * FROM estimates(:'ab');
SELECT hyperbit_forget('b');
SELECT * FROM estimates(:'ab');

-- What PostgreSQL knows of common values is kept: these tables share only their most common key.
CREATE TABLE hot_a AS SELECT CASE WHEN i <= 500 THEN 0 ELSE i END AS key FROM generate_series(1, 5000) AS i;
CREATE TABLE hot_b AS SELECT -key AS key FROM hot_a;
CREATE TABLE once AS SELECT -i AS key FROM generate_series(0, 4999) AS i;
-- Dates and integers hash alike by accident, and must not be compared.
CREATE TABLE dates AS SELECT date '2000-01-01' + key AS key FROM once;
CREATE TABLE stamps AS SELECT key::timestamp FROM dates;
SELECT count(*) FROM unnest('{hot_a,hot_b,once,dates,stamps}'::regclass[]) AS t, hyperbit_analyze(t);
SELECT estimates.*, hyperbit_join_rows('hot_a', 'key', 'hot_b', 'key') FROM estimates('SELECT FROM hot_a JOIN hot_b USING (key)');
SELECT * FROM estimates('SELECT FROM hot_a JOIN once USING (key)');
SELECT * FROM estimates('SELECT FROM dates JOIN stamps USING (key)');
SELECT error_of($$SELECT hyperbit_join_rows('dates', 'key', 'once', 'key')$$);

-- So is a foreign key, here one that the rows don't keep to.
ALTER TABLE once ADD PRIMARY KEY (key);
CREATE TABLE referring AS SELECT i AS key FROM generate_series(1, 1000) AS i;
SELECT count(*) FROM hyperbit_analyze('referring');
SELECT * FROM estimates('SELECT FROM referring JOIN once USING (key)');
ALTER TABLE referring ADD FOREIGN KEY (key) REFERENCES once NOT VALID;
SELECT hook_on = hook_off FROM estimates('SELECT FROM referring JOIN once USING (key)');

-- A partitioned table, unless partitions are pruned.
CREATE TABLE p (key integer, part integer) PARTITION BY LIST (part);
CREATE TABLE p0 PARTITION OF p FOR VALUES IN (0);
CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
INSERT INTO p SELECT 9900 + i, i / 5000 FROM generate_series(0, 9999) AS i;
SELECT count(*) FROM hyperbit_analyze('p');
SELECT * FROM estimates('SELECT FROM a JOIN p USING (key)');
SELECT hook_on = hook_off AS pruned FROM estimates('SELECT FROM a JOIN p USING (key) WHERE part = 0');
SELECT name, hook_on = hook_off AS stands_back FROM (VALUES
    ('pruned at start-up', 'WHERE part <= length(current_user) * 0'),
    ('pruned by a subquery', 'WHERE part = (SELECT 0)'),
    ('pruned by a join', 'JOIN (VALUES (0), (7)) AS v (part) USING (part)')
) AS t (name, rest), estimates('SELECT FROM a JOIN p USING (key) ' || rest);
TRUNCATE p1;
SELECT hook_on = hook_off AS truncated FROM estimates('SELECT FROM a JOIN p USING (key)');

-- The hook runs in parallel workers too, and outlives the extension.
CREATE FUNCTION in_worker() RETURNS float8 LANGUAGE plpgsql PARALLEL SAFE STABLE AS $$
BEGIN
    RETURN (SELECT count(*) FROM a JOIN hot_a USING (key));
END
$$;
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET parallel_leader_participation = off;
\set query 'SELECT max(in_worker()) FROM a WHERE key = 1'
SELECT plan_of(:'query', 'ANALYZE') ~ 'Workers Launched: [12].*Partial' AS parallel;
:query;
SET max_parallel_workers_per_gather = 0;
SELECT hook_on < hook_off FROM estimates('SELECT FROM a JOIN once USING (key)');
DROP EXTENSION hyperbit;
SELECT hook_on = hook_off FROM estimates('SELECT FROM a JOIN once USING (key)');
CREATE EXTENSION hyperbit;
SELECT count(*) FROM unnest('{a,once}'::regclass[]) AS t, hyperbit_analyze(t);
SELECT hook_on < hook_off FROM estimates('SELECT FROM a JOIN once USING (key)');

-- New rows may be just those that a filter picks, or have just the keys of a smaller table.
CREATE TABLE low AS SELECT generate_series(1, 20000) AS key;
CREATE TABLE few AS SELECT generate_series(1, 2000) AS key;
CREATE TABLE high AS SELECT generate_series(20001, 40000) AS key, false AS is_new;
SELECT count(*) FROM unnest('{low,few,high}'::regclass[]) AS t, hyperbit_analyze(t);
INSERT INTO high SELECT generate_series(1, 2000), true;
ANALYZE high;
SELECT estimates.* FROM unnest(ARRAY['low USING (key)', 'low USING (key) WHERE is_new', 'few USING (key)']) AS rest,
    estimates('SELECT FROM high JOIN ' || rest);
