-- Creating a roll-up without data or twice, and loading rows again.
\i tests/regress/rollup_helpers.sql
SET timezone = 'UTC';
CREATE TABLE hits AS
SELECT timestamptz '2026-01-01' + i * interval '10 min' AS ts, i % 3 AS site, i % 500 AS visitor FROM generate_series(0, 1439) AS i;
ANALYZE hits;
\set query 'SELECT ts::date AS day, site, count(*), sum(visitor), hyperbit_agg(visitor) FROM hits GROUP BY 1, 2'

-- Without data it counts from now on, and says what it lacks until all the table's rows have been rebuilt.
SELECT hyperbit_create_rollup('daily', :'query', with_data => false);
INSERT INTO hits VALUES ('2026-01-10', 0, 1);
UPDATE hits SET site = 0 WHERE ts = '2026-01-02 00:10';
SELECT (SELECT sum(count) FROM daily), is_maintained, problem, answer_to(:'query') FROM hyperbit_rollups;
CALL hyperbit_refresh();
SELECT hyperbit_rebuild_rollup('daily', $$day BETWEEN '2026-01-06' AND '2026-01-31'$$);
SELECT is_maintained, problem, answer_to(:'query') FROM hyperbit_rollups;
SELECT hyperbit_rebuild_rollup('daily', $$day BETWEEN '2026-01-01' AND '2026-01-05'$$);
SELECT (TABLE wrong), is_maintained, problem, answer_to(:'query') FROM hyperbit_rollups;
SELECT hyperbit_drop_rollup('daily');

-- A row whose time is NULL is in no range. Filled by another key, it needs a check.
INSERT INTO hits VALUES (NULL, 1, 1);
SELECT hyperbit_create_rollup('daily', :'query', with_data => false);
SELECT hyperbit_rebuild_rollup('daily', $$day > '2020-01-01'$$), hyperbit_rebuild_rollup('daily', 'site <> 1');
SELECT hyperbit_check_rollup('daily');
TABLE health;
SELECT hyperbit_rebuild_rollup('daily', 'site = 1'), hyperbit_check_rollup('daily');
TABLE health;
-- A refresh fills one that keeps no history.
SELECT hyperbit_create_rollup('sites', 'SELECT site, max(visitor) FROM hits GROUP BY 1', keep_history => false, with_data => false);
SELECT (TABLE wrong), answers_queries, problem FROM hyperbit_rollups WHERE NOT keeps_history;
CALL hyperbit_refresh();
SELECT answer_to('SELECT site, max(visitor) FROM hits GROUP BY 1'), problem FROM hyperbit_rollups WHERE NOT keeps_history;

-- With hyperbit.deletes_prune off, a day can be loaded again, and rows moved, and each is counted once.
BEGIN;
SET LOCAL hyperbit.deletes_prune = off;
CREATE TABLE reloaded AS SELECT ts, site, visitor + 1 FROM hits WHERE ts::date = '2026-01-03';
DELETE FROM hits WHERE ts::date = '2026-01-03';
INSERT INTO hits TABLE reloaded;
WITH moved AS (DELETE FROM hits WHERE ts::date = '2026-01-04' AND visitor % 2 = 0 RETURNING *) INSERT INTO hits TABLE moved;
DELETE FROM hits WHERE site = 2;
COMMIT;
SELECT (TABLE wrong), answer_to(:'query');
DELETE FROM hits WHERE site = 1;
SELECT count(*) AS pruned_groups FROM daily WHERE site = 1;

-- A migration can run twice.
SELECT hyperbit_create_rollup('daily', 'SELECT gone FROM hits', if_not_exists => true);
SELECT error_of(format('SELECT hyperbit_create_rollup(%L, %L, if_not_exists => %L)', name, :'query', flag))
FROM (VALUES ('daily', false), ('reloaded', true), ('new', NULL), ('new', true)) AS v (name, flag);
SELECT hyperbit_drop_rollup(to_regclass('new'));
SELECT hyperbit_drop_rollup(to_regclass('new'));
SELECT rollup FROM health;

-- A refusal names the aggregate, or says how to make a coarser roll-up.
SELECT error_of($$SELECT hyperbit_create_rollup('r', 'SELECT sum(count) FROM daily')$$);
SELECT error_of(format('SELECT hyperbit_create_rollup(''r'', %L)', format('SELECT %s FROM hits', call)))
FROM unnest(ARRAY['percentile_cont(0.5) WITHIN GROUP (ORDER BY site)', 'array_agg(DISTINCT site)', 'count(DISTINCT site)',
                  'sum(DISTINCT site)', 'max(DISTINCT site)', 'sum(site ORDER BY ts)']) AS call;
