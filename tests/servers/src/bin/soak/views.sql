-- The fused scan. Each view has an order, so that a LIMIT over it takes the same rows in any plan.
CREATE VIEW totals AS
SELECT approx_count_distinct(medium) AS visitors, hyperbit_agg(id, 8) AS ids, count(*) AS hits, max(word) AS word
FROM t WHERE small > -3;
CREATE VIEW daily AS
SELECT at::date AS day, small, hll_agg(medium, 6) AS visitors, approx_count_distinct(word) AS words, sum(medium) AS total
FROM t GROUP BY 1, 2 ORDER BY 1, 2;
CREATE OR REPLACE VIEW sites AS
SELECT site % 9 AS site, sketch_union_agg(small_sketch) AS visitors FROM stored GROUP BY 1 ORDER BY 1;

-- The rewrite, over so few values that it changes no answer.
CREATE VIEW kinds AS
SELECT flag, count(DISTINCT small) AS smalls, count(DISTINCT feeling) FILTER (WHERE medium > 0) AS feelings
FROM t GROUP BY flag ORDER BY flag;

-- Estimates from samples. These have no order, so that they can be merged into a larger join.
CREATE VIEW matches AS
SELECT t.medium, t.small, t.word, u.bucket, u.label FROM t JOIN u ON u.n = t.medium AND u.bucket = t.small;
CREATE OR REPLACE VIEW heavy AS
SELECT wide.n, u.maybe, u.label FROM wide JOIN u ON u.n = wide.skewed WHERE u.bucket <> 1;

GRANT ALL ON t, totals, daily, sites, kinds, matches, heavy TO smith;
