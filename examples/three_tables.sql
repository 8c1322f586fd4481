-- Tables a and b have 500,000 keys each, of which they share 5,000. Their join has 80,000 rows,
-- but the planner expects 8 million, and so begins with a and c, whose join has 6 million.

CREATE UNLOGGED TABLE a AS
SELECT i % 500000 AS key, i % 100000 AS tag FROM generate_series(1, 2000000) AS i;

CREATE UNLOGGED TABLE b AS
SELECT 495000 + i % 500000 AS key FROM generate_series(1, 2000000) AS i;

CREATE UNLOGGED TABLE c AS
SELECT i % 100000 AS tag FROM generate_series(1, 300000) AS i;

ANALYZE a, b, c;
