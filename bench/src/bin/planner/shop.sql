-- A shop whose keys are skewed, and go together with the columns that queries filter on.

SELECT setseed(0.25);

-- Low numbers are the oldest and busiest customers, and the best-selling products.
CREATE UNLOGGED TABLE customers AS
SELECT id, (20 * (id / 100000.0) ^ 0.5 * random())::integer AS country,
       CASE WHEN random() < 300.0 / (id + 300) THEN 'gold' WHEN random() < 0.2 THEN 'silver' ELSE 'basic' END AS tier,
       date '2015-01-01' + (id / 30.0 + 200 * random())::integer AS joined,
       (18 + 60 * random())::integer AS age
FROM generate_series(1, 100000) AS id;

CREATE UNLOGGED TABLE categories AS
SELECT id, 'department ' || id / 25 AS department, id < 20 OR random() < 0.1 AS is_seasonal
FROM generate_series(0, 300) AS id;

CREATE UNLOGGED TABLE products AS
SELECT id, (300 * (id / 30000.0) ^ 0.3 * random() ^ 0.5)::integer AS category,
       round((2 + id ^ 0.5 * (1 + 3 * random()))::numeric, 2) AS price,
       'brand ' || (60 * random() * (id / 30000.0) ^ 0.2)::integer AS brand
FROM generate_series(1, 30000) AS id;

CREATE UNLOGGED TABLE stores AS
SELECT id, 'region ' || id / 40 AS region, (5000 / id ^ 0.5 * (1 + random()))::integer AS area
FROM generate_series(1, 400) AS id;

CREATE UNLOGGED TABLE purchases AS
SELECT id, customer, 1 + (399 * random() ^ 2 * (customer / 100000.0) ^ 0.2)::integer AS store,
       date '2024-01-01' + id / 600 AS day,
       CASE WHEN id > 390000 THEN 'open' WHEN random() < 0.02 + customer / 1e6 THEN 'returned' ELSE 'done' END AS status
FROM (SELECT id, 1 + (99999 * random() ^ 3)::integer AS customer FROM generate_series(1, 400000) AS id) AS p;

CREATE UNLOGGED TABLE items AS
SELECT purchase, product, 1 + (random() * 30 / ln(product + 1))::integer AS quantity, (product % 7 * random() * 5)::integer AS discount
FROM (SELECT id AS purchase, 1 + (29999 * random() ^ (2 + id / 200000.0))::integer AS product
      FROM purchases, generate_series(0, (id::bigint * 7919 % 100) / (25 + customer / 2000))) AS i;

CREATE UNLOGGED TABLE reviews AS
SELECT customer, product, greatest(1, 5 - (random() * ln(product + 1) / 2.2)::integer) AS stars, (2000 * random() ^ 4)::integer AS length
FROM (SELECT 1 + (99999 * random() ^ 1.5)::integer AS customer, 1 + (29999 * random() ^ 1.5)::integer AS product
      FROM generate_series(1, 120000)) AS r;

CREATE UNLOGGED TABLE tickets AS
SELECT customer, (ARRAY['billing', 'delivery', 'fault', 'other'])[1 + (3.4 * random() * (customer / 1e5) ^ 0.3)::integer] AS topic,
       (72 * random() ^ 2)::integer AS hours
FROM (SELECT 1 + (99999 * (1 - random() ^ 2))::integer AS customer FROM generate_series(1, 60000)) AS t;

ALTER TABLE customers ADD PRIMARY KEY (id);
ALTER TABLE categories ADD PRIMARY KEY (id);
ALTER TABLE products ADD PRIMARY KEY (id);
ALTER TABLE stores ADD PRIMARY KEY (id);
ALTER TABLE purchases ADD PRIMARY KEY (id);
CREATE INDEX ON purchases (customer);
CREATE INDEX ON items (purchase);
CREATE INDEX ON items (product);
CREATE INDEX ON reviews (customer);
CREATE INDEX ON reviews (product);
CREATE INDEX ON tickets (customer);
VACUUM ANALYZE;
