-- One shard: its half of :hits generated hits. Shard 1 has sites 0 to 4, and shard 2 sites 5 to 9.
-- Visitors go to every site.

CREATE EXTENSION hyperbit;

CREATE TABLE hits (site integer, day date, visitor bigint);
INSERT INTO hits
SELECT i % 10, date '2026-01-01' + i / 10 % 30, hashint4(i) % (:hits / 6)
FROM generate_series(1, :hits) AS i
WHERE i % 10 / 5 + 1 = :shard;
VACUUM ANALYZE hits;
