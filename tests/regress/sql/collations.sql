\i tests/regress/helpers.sql
CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
CREATE TABLE words AS SELECT unnest(ARRAY['cafe', 'CAFE', 'café', 'tea', 'Tea', 'tea ']) AS word;

-- Deterministic collations change no byte.
SELECT hyperbit_agg(word COLLATE "C") = hyperbit_agg(word COLLATE "und-x-icu"), approx_count_distinct(word) FROM words;

-- Under a nondeterministic one, what is equal is counted once, wherever it is nested.
ALTER TABLE words ALTER word TYPE text COLLATE blind;
SELECT count(DISTINCT word), approx_count_distinct(word), approx_count_distinct(word::varchar),
       approx_count_distinct(ARRAY[word]), approx_count_distinct(ROW(word, 1)),
       cardinality(sketch_add_all(NULL, array_agg(word)))
FROM words;
SELECT count(DISTINCT word::char(9)), approx_count_distinct(word::char(9)),
       count(DISTINCT word::name COLLATE blind), approx_count_distinct(word::name COLLATE blind)
FROM words;

-- The planner doesn't use sketches of exact spellings for a join that ignores case.
CREATE TABLE lower_case AS SELECT 'k' || i AS word FROM generate_series(1, 1000) AS i;
CREATE TABLE upper_case AS SELECT 'K' || i AS word FROM generate_series(1, 1000) AS i;
SELECT measured FROM hyperbit_analyze('lower_case') UNION ALL SELECT measured FROM hyperbit_analyze('upper_case');
SELECT estimate_of('SELECT FROM lower_case AS a JOIN upper_case AS b ON a.word = b.word') AS exact_match,
       estimate_of('SELECT FROM lower_case AS a JOIN upper_case AS b ON a.word = b.word COLLATE blind') AS blind_match;
ALTER TABLE upper_case ALTER word TYPE text COLLATE blind;
SELECT tablename, stale_reason FROM hyperbit_stats ORDER BY 1;
