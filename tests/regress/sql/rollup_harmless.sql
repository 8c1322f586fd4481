\i tests/regress/rollup_helpers.sql
-- Only a roll-up's own objects are dropped with it, whatever else its query names.
CREATE TABLE places (city text);
CREATE TABLE visits (d integer, p places);
TABLE objects \gset
SET client_min_messages = warning;
SELECT hyperbit_create_rollup('named', $$SELECT 'visits'::regclass AS source, d, count(*) FROM visits GROUP BY d$$);
SELECT hyperbit_create_rollup('fields', 'SELECT (p).city, count(*) FROM visits GROUP BY p');
CREATE TEXT SEARCH CONFIGURATION brief (COPY = simple);
SELECT hyperbit_create_rollup('searched', $$SELECT to_tsvector('brief', d::text), count(*) FROM visits GROUP BY 1$$);
INSERT INTO visits VALUES (1, ROW('Oslo'));
SELECT rollup, parts_table, differences(rollup) FROM hyperbit_rollups ORDER BY rollup::text;
SELECT hyperbit_drop_rollup('named');
DROP VIEW fields CASCADE;
DROP TEXT SEARCH CONFIGURATION brief CASCADE;
SELECT objects - :objects AS left_behind, (SELECT count(*) FROM visits) FROM objects;
SELECT evtenabled FROM pg_event_trigger WHERE evtname = 'hyperbit_before_command';

-- A change to its helpers that it can't honour is refused.
CREATE TABLE hits (k integer, note text, x float8);
CREATE TABLE other (LIKE hits);
SELECT hyperbit_create_rollup('r', 'SELECT k, note, count(*) AS n, sum(x) FROM hits GROUP BY 1, 2');
CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
SELECT statement, left(error_of(statement), 70) FROM unnest(ARRAY[
    'ALTER TABLE r_parts ADD id bigserial PRIMARY KEY', 'ALTER TABLE r_parts ADD note text', 'ALTER TABLE r_parts ADD CHECK (key1 > 0)',
    'ALTER TABLE r_parts ALTER key1 SET NOT NULL', 'CREATE UNIQUE INDEX ON r_parts (key1)', 'ALTER TABLE r_parts SET UNLOGGED',
    'ALTER TABLE r_parts DROP is_extra', 'ALTER TABLE r_parts ALTER group_hash TYPE numeric', 'CREATE TABLE heir () INHERITS (r_parts)',
    'DROP INDEX r_parts_key1_group_hash_idx', 'CREATE TRIGGER t AFTER INSERT ON r_parts EXECUTE FUNCTION nothing()',
    'CREATE OR REPLACE RULE "_RETURN" AS ON SELECT TO r_source DO INSTEAD SELECT k, note, count(*) AS n, sum(x) FROM other GROUP BY 1, 2',
    'CREATE OR REPLACE VIEW r AS TABLE r_source', $$SELECT hyperbit_create_rollup('s', 'SELECT count(*) FROM r_parts')$$,
    'CREATE INDEX ON r_parts (key2, key1)', 'ALTER TABLE r_parts SET (fillfactor = 50)', 'ALTER TABLE r_parts RENAME TO r_pieces'
]) AS statement;
DROP INDEX r_parts_key2_key1_idx1;
TABLE health;

-- A key may be of any length, and short ones are still found by an index.
INSERT INTO hits SELECT i % 500, 'note ' || i % 500, 1 FROM generate_series(1, 5000) AS i;
INSERT INTO hits SELECT 1, string_agg(md5(i::text), ''), 1 FROM generate_series(1, 30000) AS i;
INSERT INTO hits SELECT * FROM hits WHERE length(note) > 100;
ANALYZE r_pieces;
SELECT differences('r'), (SELECT n FROM r WHERE length(note) > 100), plan_of($$SELECT * FROM r WHERE note = 'note 7'$$) ~ 'Index Cond: \(key2 =' AS is_indexed;

-- An update leaves nothing of a group that it empties, however many parts the group has.
SELECT hyperbit_create_rollup('sketches', 'SELECT note, hyperbit_agg(x) FROM hits GROUP BY 1');
INSERT INTO hits SELECT 1, 'secret', i FROM generate_series(1, 500) AS i;
INSERT INTO hits VALUES (1, 'secret', 0);
UPDATE hits SET note = 'erased' WHERE note = 'secret' AND x > 9;
UPDATE hits SET note = 'erased' WHERE note = 'secret';
CALL hyperbit_refresh();
SELECT (SELECT count(*) FROM r_pieces WHERE key2 = 'secret') + (SELECT count(*) FROM sketches_parts WHERE key1 = 'secret') AS traces;
SELECT count(hyperbit_drop_rollup(rollup)) FROM hyperbit_rollups;
TRUNCATE hits;

-- An error of the query names the roll-up, and a DELETE evaluates nothing.
SELECT hyperbit_create_rollup('numbers', 'SELECT note::integer, sum(x) FROM hits GROUP BY 1');
\set SHOW_CONTEXT errors
INSERT INTO hits VALUES (1, 'many', 0);
\set SHOW_CONTEXT never
INSERT INTO hits VALUES (1, '1', 1e308);
INSERT INTO hits VALUES (1, '1', 1e308);
DELETE FROM hits;
SELECT hyperbit_drop_rollup('numbers');

-- A saved setting that is no longer valid matters only to a query that uses it.
CREATE TEXT SEARCH CONFIGURATION mine (COPY = english);
CREATE FUNCTION twice(integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * $1; END';
SET default_text_search_config = 'public.mine';
SELECT hyperbit_create_rollup('plain', $$SELECT twice(k), to_char(x, '9'), count(*) FROM hits GROUP BY 1, 2$$);
SELECT hyperbit_create_rollup('words', 'SELECT to_tsvector(note), count(*) FROM other GROUP BY 1');
RESET default_text_search_config;
INSERT INTO hits VALUES (1);
DROP TEXT SEARCH CONFIGURATION mine;
INSERT INTO hits VALUES (1);
SELECT count, error_of($$INSERT INTO other VALUES (1, 'running')$$) FROM plain;

-- Every other trigger sees the rows in the view.
CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE WARNING '%: % of %', TG_NAME, (SELECT sum(count) FROM plain), (SELECT count(*) FROM hits);
    RETURN NULL;
END
$$;
CREATE TRIGGER "00 First" AFTER INSERT ON hits FOR EACH ROW EXECUTE FUNCTION see();
INSERT INTO hits VALUES (1), (2);
DROP FUNCTION see CASCADE;

-- A statement goes on being counted after one inside it has stored what was pending.
SELECT hyperbit_drop_rollup('words');
SELECT hyperbit_create_rollup('others', 'SELECT k, count(*) FROM other GROUP BY 1');
CREATE FUNCTION also(integer) RETURNS integer LANGUAGE sql AS 'INSERT INTO other VALUES ($1 % 3) RETURNING $1';
SET work_mem = '64kB';
INSERT INTO hits SELECT CASE WHEN i % 2000 = 0 THEN also(i) ELSE i % 900 END FROM generate_series(1, 9000) AS i;
RESET work_mem;
TABLE wrong;

-- A roll-up whose groups might not fit in a page is refused at once.
SELECT sketches, left(error_of(format('SELECT hyperbit_create_rollup(%L, %L)', 'wide' || sketches,
       (SELECT format('SELECT k, greatest(%s) FROM other GROUP BY 1', string_agg(format('approx_count_distinct(x + %s)', i), ', '))
        FROM generate_series(1, sketches) AS i))), 90)
FROM unnest('{250,440,12000}'::integer[]) AS sketches;
DO $$BEGIN FOR i IN 1 .. 12 LOOP INSERT INTO other VALUES (1, '', i); END LOOP; END$$;
TABLE wide250 ORDER BY k;

-- Its maker is told what may surprise.
RESET client_min_messages;
CREATE TABLE guarded AS SELECT i AS k FROM generate_series(1, 100) AS i;
SELECT hyperbit_create_rollup('coarse', 'SELECT k % 20, count(*) FROM guarded GROUP BY 1');
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
SELECT hyperbit_create_rollup('fine', 'SELECT k % 21, count(*) FROM guarded GROUP BY 1');
ALTER TABLE guarded RENAME k TO old_k;
