-- Types of other extensions, which are hashed by their own hash functions.
\i tests/regress/helpers.sql
CREATE EXTENSION citext;
CREATE EXTENSION cube;
CREATE EXTENSION isn;
SELECT count(DISTINCT v), approx_count_distinct(v) FROM unnest('{a,A,b}'::citext[]) AS v;
SELECT count(DISTINCT v), approx_count_distinct(v)
FROM unnest('{978-0-393-04002-9,9780393040029,9780306406157}'::isbn13[]) AS v;
SELECT error_of('SELECT approx_count_distinct(cube(1))');
