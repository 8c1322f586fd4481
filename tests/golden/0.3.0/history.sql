-- What release 0.3.0 ran before pg_dump wrote dump.sql, and psql wrote views.txt by views.sql.
CREATE EXTENSION hyperbit;
CREATE TABLE hits (shard integer, ts timestamptz, visitor integer) PARTITION BY LIST (shard);
CREATE TABLE hits0 PARTITION OF hits FOR VALUES IN (0);
CREATE TABLE hits1 PARTITION OF hits FOR VALUES IN (1);
CREATE TABLE pages (url text, day date, ms integer, share double precision);
SET timezone = 'Asia/Tokyo';
SELECT hyperbit_create_rollup('daily', $$
    SELECT ts::date AS day, hyperbit_agg(visitor) AS seen, count(*) AS n, sum(visitor) AS total, max(visitor) AS last
    FROM hits GROUP BY 1 $$);
SELECT hyperbit_create_rollup('by_url', $$
    SELECT url, day, count(*) AS n, avg(ms) AS ms, sum(share) AS share FROM pages WHERE ms >= 0 GROUP BY 1, 2 $$);
SELECT hyperbit_create_rollup('total', 'SELECT count(*) AS n, approx_count_distinct(url) AS urls FROM pages');
RESET timezone;
ALTER VIEW by_url RENAME n TO hits;
ALTER VIEW by_url SET (security_barrier);

INSERT INTO hits SELECT i % 2, timestamptz '2026-01-01 00:00Z' + i % 3 * interval '1 day', i FROM generate_series(1, 900) AS i;
INSERT INTO hits VALUES (0, '2026-01-02 00:00Z', 901), (1, NULL, 902);
DELETE FROM hits WHERE ts < '2026-01-02 00:00Z';

INSERT INTO pages SELECT '/' || i % 4, date '2026-01-01' + i % 3, i - 3, i / 4.0 FROM generate_series(1, 36) AS i;
INSERT INTO pages SELECT string_agg(md5(i::text), ''), '2026-01-02', 1, 1 FROM generate_series(1, 100) AS i;
INSERT INTO pages VALUES ('/secret', '2026-01-02', 5, 1), (NULL, '2026-01-03', 7, NULL);
UPDATE pages SET url = '/erased' WHERE url = '/secret';
DELETE FROM pages WHERE day = '2026-01-01';
