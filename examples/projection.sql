-- Follows a day's distinct visitors as the rows arrive, and projects the whole day from its first
-- hours. Run it with `make projection`.

\pset footer off
CREATE EXTENSION hyperbit;

-- A million hits, evenly over a day. Some visitors come back much more often than others.
SELECT setseed(0.42) \gset
CREATE TABLE hits AS
SELECT i / 1e6 * 24 AS hour, (3000000 * random() ^ 3)::bigint AS visitor
FROM generate_series(0, 999999) AS i;

-- A running sketch: the union of every quarter of an hour so far.
CREATE TABLE running AS
SELECT until, cardinality(sketch_union_agg(visitors) OVER (ORDER BY until)) AS visitors
FROM (
    SELECT floor(hour * 4 + 1) / 4 AS until, hyperbit_agg(visitor) AS visitors FROM hits GROUP BY 1
) AS quarters;

\echo 'Distinct visitors so far'
SELECT until::integer AS hour, visitors AS estimate,
       (SELECT count(DISTINCT visitor) FROM hits WHERE hour < until) AS exact
FROM running WHERE until IN (1, 3, 6, 12, 18, 24) ORDER BY until;

-- New visitors get rarer as the day goes on, so a straight line overshoots. A line through the
-- logarithms bends with the curve.
\echo 'The whole day, projected from a sample'
WITH projected AS (
    SELECT sample,
           regr_intercept(visitors, until) + regr_slope(visitors, until) * 24 AS line,
           exp(regr_intercept(ln(visitors), ln(until))
               + regr_slope(ln(visitors), ln(until)) * ln(24)) AS power
    FROM unnest(ARRAY[3, 6, 12]) AS sample JOIN running ON until <= sample
    GROUP BY sample
)
SELECT sample AS "hours seen", exact,
       round(line) AS "straight line", round(100 * line / exact - 100) AS "off by %",
       round(power) AS "line in logarithms", round(100 * power / exact - 100) AS "off by %"
FROM projected, (SELECT count(DISTINCT visitor) AS exact FROM hits) AS truth
ORDER BY sample;
