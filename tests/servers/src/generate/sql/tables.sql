-- Subqueries and joins read this one.
CREATE TABLE u WITH (parallel_workers = 0) AS
SELECT 3 * i AS n, 3 * i AS unindexed, i % 5 AS bucket, nullif(i % 4, 0) AS maybe,
       repeat(chr(97 + i % 3), 1 + i % 4) AS label
FROM generate_series(1, 200) AS i;
CREATE UNIQUE INDEX ON u (n);

-- This one has enough rows for the fused scan, and enough pages to share with a worker.
CREATE TABLE wide WITH (parallel_workers = 1) AS
SELECT i AS n, greatest(i - 2500, 3) AS skewed FROM generate_series(1, 3000) AS i;

-- Only its first rows ever match, and an expression of the others' placeholders fails.
CREATE TABLE sparse WITH (parallel_workers = 0) AS
SELECT i AS n, CASE WHEN i <= 40 THEN i::text ELSE 'n/a' END AS code, (i <= 40)::integer AS weight, i % 3 AS label
FROM generate_series(1, 20000) AS i;
CREATE UNIQUE INDEX ON sparse (n);

CREATE TABLE documents (doc jsonb, body text);
ALTER TABLE documents ALTER doc SET STORAGE EXTERNAL, ALTER body SET STORAGE EXTERNAL;
INSERT INTO documents
SELECT jsonb_object_agg(label, repeat('x', 170000)), repeat('b', 1000000) FROM (SELECT DISTINCT label FROM u) AS labels;

CREATE TABLE stored AS
SELECT i AS n, i % 300 AS site, sketch_add(sketch_empty(), i) AS small_sketch, large_sketch
FROM generate_series(1, 2400) AS i, (SELECT hyperbit_agg(n, 14) FROM generate_series(1, 20000) AS n) AS s (large_sketch);

-- Policies do not apply to a table's owner.
CREATE ROLE reader;
GRANT SELECT ON u, wide, sparse, documents, stored TO reader;
ANALYZE;
