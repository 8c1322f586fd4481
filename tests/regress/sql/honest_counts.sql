\i tests/regress/helpers.sql
LOAD 'hyperbit';
-- The estimate of these 50,000 ids is 49,686, so a result shows how it was counted.
CREATE TABLE orders AS SELECT i AS id, i AS copy, i % 100 AS shop, i / 100 AS number, i::text AS code FROM generate_series(0, 49999) AS i;
ALTER TABLE orders ADD PRIMARY KEY (id), ADD UNIQUE (shop, number), ADD UNIQUE (code), ALTER shop SET NOT NULL;
CREATE TABLE shops AS SELECT i AS id, i % 2 AS region FROM generate_series(0, 99) AS i;
ALTER TABLE shops ADD PRIMARY KEY (id);
CREATE VIEW renamed AS SELECT id AS key, shop FROM orders WHERE shop >= 0;
ANALYZE;
SET hyperbit.approximate_count_distinct = on;
CREATE FUNCTION how(query text) RETURNS text LANGUAGE sql RETURN CASE
    WHEN plan_of(query, 'VERBOSE') ~ 'approx_count_distinct' THEN 'estimate'
    WHEN plan_of(query, 'VERBOSE') ~ 'DISTINCT' THEN 'as written' ELSE 'plain count' END;

-- A unique index gives the answer, wherever no join can repeat a row.
SELECT count(DISTINCT id) AS id, count(DISTINCT code) AS code, count(DISTINCT copy) AS copy FROM orders;
SELECT plan_of('SELECT shop, count(DISTINCT id) FROM orders GROUP BY 1') ~ 'HyperbitScan' AS fused,
       plan_of('SELECT shop, count(id) FROM orders GROUP BY 1') ~ 'HyperbitScan' AS as_written;
SELECT query, how('SELECT count(DISTINCT ' || query) FROM unnest(ARRAY[
    'key) FROM renamed',
    'o.id) FROM orders AS o JOIN shops AS s ON s.id = o.shop GROUP BY ROLLUP (region)',
    'o.id) FROM orders AS o LEFT JOIN shops AS s ON s.id = o.shop AND region = 1',
    'id) FROM orders JOIN orders AS again USING (id)',
    'number) FROM orders GROUP BY shop',
    'number) FROM orders WHERE shop = 3',
    '(id, shop)) FROM orders',
    's.id) FROM orders AS o JOIN shops AS s ON s.id = o.shop',
    'o.id) FROM orders AS o JOIN shops AS s ON s.region = o.shop',
    'o.id) FROM orders AS o JOIN shops AS s ON s.id = o.shop OR s.id = 0',
    's.id) FROM shops AS s LEFT JOIN orders AS o ON o.shop = s.id',
    'o.id) FROM shops AS s LEFT JOIN orders AS o ON s.id = o.shop AND o.id = 1, shops AS other',
    'id) FROM (SELECT id, generate_series(1, 2) FROM orders) AS twice',
    'id) FROM (TABLE orders UNION ALL TABLE orders) AS twice',
    'number) FROM orders GROUP BY ROLLUP (shop)',
    'shop) FROM orders GROUP BY number',
    '(shop, number)) FROM orders',
    'id / 2) FROM orders'
]) AS query;

-- Not every unique index proves that much.
CREATE TABLE loose (deferred integer UNIQUE DEFERRABLE, partial integer, computed integer, inherited integer UNIQUE);
CREATE UNIQUE INDEX ON loose (partial) WHERE partial > 0;
CREATE UNIQUE INDEX ON loose (abs(computed));
CREATE TABLE heir () INHERITS (loose);
SELECT query, how('SELECT count(DISTINCT ' || query) FROM unnest(ARRAY[
    'deferred) FROM ONLY loose', 'partial) FROM ONLY loose', 'computed) FROM ONLY loose',
    'inherited) FROM loose', 'inherited) FROM ONLY loose'
]) AS query;
PREPARE codes AS SELECT count(DISTINCT code) FROM orders WHERE id < 10;
EXECUTE codes;
ALTER TABLE orders DROP CONSTRAINT orders_code_key;
UPDATE orders SET code = '0' WHERE id = 1;
EXECUTE codes;

-- A count that meets a count of rows stays exact, wherever the two come from.
SELECT count(*) - count(DISTINCT copy) AS duplicates, count(DISTINCT copy), count(DISTINCT copy + 0) AS other FROM orders;
SELECT query, how(query) FROM unnest(ARRAY[
    'SELECT shop FROM orders GROUP BY 1 HAVING count(copy) > count(DISTINCT copy)',
    'SELECT 100.0 * (sum(1) - count(DISTINCT copy)) / count(*) FROM orders',
    'SELECT count(DISTINCT copy) * 100.0 / nullif(count(*), 0) FROM orders',
    'SELECT CASE count(*) WHEN count(DISTINCT copy) THEN ''unique'' END FROM orders',
    'SELECT count(DISTINCT copy) IS DISTINCT FROM count(*) FROM orders',
    'SELECT (SELECT count(*) FROM orders) = (SELECT count(DISTINCT copy) FROM orders)',
    'WITH c AS (SELECT count(*) AS n, count(DISTINCT copy) AS d FROM orders GROUP BY shop) SELECT sum(n) - sum(d) FROM c',
    'SELECT count(*), count(DISTINCT copy) FROM orders',
    'SELECT shop FROM orders GROUP BY 1 HAVING count(*) / count(DISTINCT copy) > 2',
    'SELECT count(*), count(DISTINCT copy) - count(DISTINCT shop) FROM orders'
]) AS query;

-- No estimate is above its rows, nor above a column's values.
CREATE TABLE days AS SELECT i / 5000 AS day, nullif(i, i / 50 * 50) AS id FROM generate_series(0, 99999) AS i;
SELECT day, count(DISTINCT id) AS of_column, count(DISTINCT coalesce(id, -1) + 0) FILTER (WHERE id > 0) AS filtered,
       approx_count_distinct(id) AS estimate
FROM days GROUP BY day ORDER BY day LIMIT 8;

-- A count of sketches is probably a mistake.
CREATE TABLE daily AS SELECT day, hyperbit_agg(id) AS seen FROM days GROUP BY day;
SELECT count(DISTINCT seen), count(DISTINCT seen) FILTER (WHERE day > 0) AS later FROM daily;
