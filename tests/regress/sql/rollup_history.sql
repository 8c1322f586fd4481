-- INSERT and DELETE on a roll-up's view.
\i tests/regress/rollup_helpers.sql
SET timezone = 'UTC';
CREATE TABLE archive AS
SELECT timestamptz '2026-01-01' + i * interval '1 min' AS ts, 'site ' || i % 3 AS site, i % 5000 AS visitor, nullif(i % 11, 0) AS ms
FROM generate_series(0, 14399) AS i;
CREATE TABLE hits AS SELECT * FROM archive WHERE ts >= '2026-01-04 12:00';
ANALYZE hits;
\set query 'SELECT ts::date AS day, site, count(*) AS n, count(ms), sum(ms), avg(ms), min(ms), max(ts), hyperbit_agg(visitor, 12) AS visitors, approx_count_distinct(visitor, 12), sum(ms) / count(*) AS share'
\set of_table 'SELECT ts::date, site, count(*), avg(ms), hyperbit_agg(visitor, 12) FROM hits GROUP BY 1, 2'
SELECT hyperbit_create_rollup('daily', :'query' || ' FROM hits GROUP BY 1, 2');

-- History is merged into the groups, as if the rows had been there. The table's queries don't see it.
INSERT INTO daily :query FROM archive WHERE ts < '2026-01-04 12:00' GROUP BY 1, 2, ms % 2;
SELECT differences('daily', :'query' || ' FROM archive GROUP BY 1, 2'), answer_to(:'of_table');
SELECT hyperbit_check_rollup('daily'), answer_to(:'of_table');
TABLE health;

-- A column that is left out adds nothing, and an average needs only its weight. A finer sketch is brought down.
INSERT INTO daily (day, site, visitors) SELECT '2025-01-01', 'a', hyperbit_agg(i, 14) FROM generate_series(1, 9000) AS i;
INSERT INTO daily (day, site, count, avg) VALUES ('2025-01-02', 'a', 3, 10), ('2025-01-02', 'a', 1, 2), (NULL, NULL, 0, NULL) RETURNING day;
COPY daily (day, site, n, sum) FROM stdin;
2025-01-03	a	2	7
\.
SELECT day, n, count, sum, round(avg, 1), visitors = (SELECT hyperbit_agg(i, 12) FROM generate_series(1, 9000) AS i) AS is_lowered
FROM daily WHERE site = 'a' OR site IS NULL ORDER BY 1;

SELECT error_of(format('INSERT INTO daily (day, site, %s) SELECT %L, %L, %s', name, '2026-01-09', 'site 0', value))
FROM (VALUES ('avg', '1'), ('avg, n', '1, 1'), ('avg, count', '1, 0'), ('approx_count_distinct', '1'), ('share', '1'), ('n', '-1'),
             ('n', '9223372036854775807'), ('visitors', 'pghll_agg(1)')) AS v (name, value);
SELECT differences('daily', :'query' || $$ FROM archive GROUP BY 1, 2$$) AS only_the_new_groups;

-- Whole groups are deleted, whether the table has their rows or not. Nothing is left of them, nor of groups that the view hides.
DELETE FROM daily WHERE day < '2026-01-06' OR day IS NULL;
SELECT min(key1), min(least_time), answer_to(:'of_table') FROM daily_parts;
BEGIN ISOLATION LEVEL REPEATABLE READ;
UPDATE hits SET site = 'site 1' WHERE site = 'site 2' AND ts < '2026-01-05';
COMMIT;
SELECT DISTINCT key1 AS hidden FROM daily_parts WHERE key2 = 'site 2' AND key1 < '2026-01-06';
WITH gone AS (DELETE FROM daily WHERE site = 'site 2' RETURNING n) SELECT count(*), sum(n) FROM gone;
SELECT count(*) AS left_over, answer_to(:'of_table') FROM daily_parts WHERE key2 = 'site 2';
-- That is no fault, and new rows are counted.
INSERT INTO hits VALUES ('2026-01-10 23:59:59', 'site 2', 1, 1);
SELECT hyperbit_check_rollup('daily'), (SELECT sum(n) FROM daily WHERE site = 'site 2'), answer_to(:'of_table');
TABLE health;
-- Rows of a deleted group have nothing to be taken out of.
BEGIN;
SET LOCAL hyperbit.deletes_prune = off;
DELETE FROM hits WHERE site = 'site 2' AND ts >= '2026-01-09';
INSERT INTO hits VALUES ('2026-01-09', 'site 2', 1, 5), ('2026-01-10', 'site 2', 1, 7);
SELECT day, n, sum FROM daily WHERE site = 'site 2' ORDER BY 1;
COMMIT;
-- Erasing the table's rows too lets the roll-up answer again.
DELETE FROM hits WHERE site = 'site 2' OR ts < '2026-01-06';
DELETE FROM daily WHERE site = 'site 2' OR day < '2026-01-06';
SELECT hyperbit_check_rollup('daily'), (TABLE wrong), answer_to(:'of_table');

-- Both are undone with their statement or their savepoint.
BEGIN;
SAVEPOINT s;
DELETE FROM daily;
INSERT INTO daily (day) VALUES ('2026-01-07');
ROLLBACK TO s;
SELECT error_of($$INSERT INTO daily (day, n) VALUES ('2026-01-07', 1), ('2026-01-07', -1)$$) ~ 'negative' AS has_failed;
COMMIT;
SELECT (TABLE wrong), (SELECT count(*) FROM hyperbit_internal.rollup_marks) AS marks;
-- Groups can be moved in one statement, which may write to the table too.
WITH old AS (DELETE FROM daily WHERE day < '2026-01-09' RETURNING *), new AS (INSERT INTO hits VALUES ('2026-01-06', 'site 0', -1))
INSERT INTO daily (day, site, n, visitors) SELECT '2026-01-06', site, n, visitors FROM old;
SELECT day, sum(n), sketch_union_agg(visitors) = (SELECT hyperbit_agg(visitor, 12) FROM hits WHERE ts < '2026-01-09') AS is_united,
       answer_to(:'of_table')
FROM daily GROUP BY 1 ORDER BY 1;

-- Equal keys with other bytes are one group. So are long keys, and a roll-up may have no key.
CREATE TYPE mood AS ENUM ('glad', 'sad');
CREATE TABLE odd (amount numeric, mood mood, tags text[], note text);
SELECT count(hyperbit_create_rollup('by_' || k, format('SELECT %1$s AS k, count(*) FROM odd GROUP BY 1', k)))
FROM unnest('{amount,mood,tags,note}'::text[]) AS k;
SELECT hyperbit_create_rollup('total', 'SELECT count(*), hyperbit_agg(note) IS NULL AS is_null FROM odd');
INSERT INTO odd VALUES (1.0, 'glad', '{a}', repeat('x', 5000)), (1.00, 'glad', '{a}', repeat('x', 5000)), (NULL, NULL, NULL, NULL), (2, 'sad', '{}', '');
DELETE FROM by_amount WHERE k = 1 OR k IS NULL;
DELETE FROM by_mood USING generate_series(1, 2) WHERE k = 'glad' RETURNING by_mood.*;
DELETE FROM by_mood WHERE k IS NULL;
DELETE FROM by_tags WHERE k = '{a}' OR k IS NULL;
DELETE FROM by_note WHERE k > '' OR k IS NULL;
DELETE FROM total;
SELECT a.key1, b.key1, c.key1, d.key1, total.* FROM by_amount_parts AS a, by_mood_parts AS b, by_tags_parts AS c, by_note_parts AS d, total;

-- A union of stored sketches takes any that its group can.
CREATE TABLE sketches (k integer, s sketch);
SELECT hyperbit_create_rollup('united', 'SELECT k, sketch_union_agg(s) AS s FROM sketches GROUP BY 1');
INSERT INTO united SELECT 1, pghll_agg(1);
SELECT error_of('INSERT INTO united SELECT 1, hyperbit_agg(1)');

-- Each needs its privilege on the view, and no other.
CREATE ROLE regress_loader;
GRANT INSERT ON daily TO regress_loader;
SET ROLE regress_loader;
SELECT error_of(s) FROM unnest(ARRAY[$$INSERT INTO daily (day) VALUES ('2020-01-01')$$, 'DELETE FROM daily']) AS s;
RESET ROLE;
REVOKE INSERT ON daily FROM regress_loader;
GRANT DELETE, SELECT (day) ON daily TO regress_loader;
SET ROLE regress_loader;
SELECT error_of(s) FROM unnest(ARRAY[$$INSERT INTO daily (day) VALUES ('2020-01-01')$$, $$DELETE FROM daily WHERE day < '2021-01-01'$$]) AS s;
RESET ROLE;
SELECT min(day) FROM daily;
DROP OWNED BY regress_loader;
DROP ROLE regress_loader;

-- What can't be changed says so.
SELECT hyperbit_create_rollup('plain', 'SELECT site, count(*) FROM hits GROUP BY 1', keep_history => false);
SELECT hyperbit_create_rollup('hidden', 'SELECT count(*) FROM hits GROUP BY site');
DROP TRIGGER hyperbit_edit_end ON daily;
CREATE TRIGGER stray BEFORE INSERT ON archive FOR EACH ROW EXECUTE FUNCTION hyperbit_internal.edit_history();
SELECT error_of(s) FROM unnest(ARRAY[
    'DELETE FROM plain', 'INSERT INTO plain VALUES (NULL)', 'DELETE FROM hidden WHERE false', 'DELETE FROM daily',
    'INSERT INTO archive VALUES (NULL)']) AS s;
SELECT hyperbit_rebuild_rollup('daily', 'false');
DELETE FROM daily;
SELECT count(*) FROM daily_parts;
