\i tests/regress/helpers.sql
LOAD 'hyperbit';
SET max_parallel_workers_per_gather = 0;

-- Every customer has orders, one has a tenth of them, and few have tickets. ANALYZE reads all the rows.
CREATE TABLE customers WITH (autovacuum_enabled = off) AS SELECT i AS id, i % 10 AS day FROM generate_series(1, 10000) AS i;
CREATE TABLE orders WITH (autovacuum_enabled = off) AS
SELECT CASE WHEN i <= 20000 THEN 1 + i % 10000 ELSE 1 END AS id, i % 10 AS day FROM generate_series(1, 22000) AS i;
CREATE TABLE tickets WITH (autovacuum_enabled = off) AS SELECT 9990 + i % 1000 AS id, i % 10 AS day FROM generate_series(1, 20000) AS i;
ANALYZE customers, orders, tickets;
SELECT count(*) FROM hyperbit_analyze_joins('SELECT FROM customers JOIN orders USING (id) JOIN tickets USING (id)');

CREATE VIEW queries AS
SELECT format('SELECT FROM %s AS a ' || shape || ' AND ' || filter, a, b) AS query
FROM (VALUES ('customers', 'orders'), ('orders', 'customers'), ('customers', 'tickets'), ('tickets', 'customers'), ('orders', 'tickets')) AS pairs (a, b),
    unnest(ARRAY['JOIN %s AS b USING (id) WHERE true', 'LEFT JOIN %s AS b USING (id) WHERE true',
        'FULL JOIN %s AS b USING (id) WHERE true', 'WHERE EXISTS (SELECT FROM %s WHERE id = a.id)',
        'WHERE NOT EXISTS (SELECT FROM %s WHERE id = a.id)']) AS shape,
    unnest(ARRAY['true', 'a.day > 9', 'a.day < 10']) AS filter;

-- The queries that samples misjudge by half as much again as PostgreSQL does, and by over a few rows,
-- and whether there are still some that they judge twice as well.
CREATE FUNCTION after(change text, OUT worse text[], OUT some_better boolean) LANGUAGE plpgsql AS $$
DECLARE
    query text;
    actual float8;
    own float8;
    ours float8;
BEGIN
    EXECUTE change || '; ANALYZE customers, orders, tickets';
    some_better := false;
    FOR query IN TABLE queries LOOP
        SET LOCAL hyperbit.enable_planner = off;
        EXECUTE format('SELECT count(*) FROM (%s) AS q', query) INTO actual;
        own := abs(ln((estimate_of(query) + 50) / (actual + 50)));
        SET LOCAL hyperbit.enable_planner = on;
        ours := abs(ln((estimate_of(query) + 50) / (actual + 50)));
        some_better := some_better OR ours < own - ln(2);
        IF ours > own + ln(1.5) THEN
            worse := worse || format('%s: %s rows, not %s', query, actual, estimate_of(query));
        END IF;
    END LOOP;
END
$$;

-- New keys that nothing matches.
BEGIN;
SELECT * FROM after($$INSERT INTO customers SELECT i, 10 FROM generate_series(20001, 21000) AS i$$);
ROLLBACK;
VACUUM ANALYZE customers, orders, tickets;

-- New keys that are the first match of many old rows.
BEGIN;
SELECT * FROM after($$INSERT INTO customers SELECT i, 10 FROM generate_series(10001, 11000) AS i$$);
ROLLBACK;
VACUUM ANALYZE customers, orders, tickets;

-- New rows that match only each other.
BEGIN;
SELECT * FROM after($$INSERT INTO customers SELECT i, 10 FROM generate_series(20001, 21000) AS i;
    INSERT INTO orders SELECT 20001 + i % 1000, 10 FROM generate_series(1, 2000) AS i;
    INSERT INTO tickets SELECT 20001 + i % 1000, 10 FROM generate_series(1, 2000) AS i$$);
ROLLBACK;
VACUUM ANALYZE customers, orders, tickets;

-- New rows with old keys.
BEGIN;
SELECT * FROM after($$INSERT INTO tickets SELECT 1 + i, 10 FROM generate_series(1, 3000) AS i$$);
ROLLBACK;
VACUUM ANALYZE customers, orders, tickets;

-- A new key that is common on both sides.
BEGIN;
SELECT * FROM after($$INSERT INTO orders SELECT 0, 10 FROM generate_series(1, 500);
    INSERT INTO tickets SELECT 0, 10 FROM generate_series(1, 500)$$);
ROLLBACK;
VACUUM ANALYZE customers, orders, tickets;
