\i tests/regress/helpers.sql
-- A typed column takes any sparse sketch of its hash scheme, as if it had been built there.
CREATE TABLE daily (day integer PRIMARY KEY, fine sketch(hyperbit, 14), registers sketch(hll, 16));
DO $$BEGIN
    FOR i IN 1..1100 LOOP
        INSERT INTO daily VALUES (1, sketch_add(sketch_empty(), i), sketch_add(NULL, i))
        ON CONFLICT (day) DO UPDATE
        SET fine = daily.fine || excluded.fine, registers = daily.registers || excluded.registers;
    END LOOP;
END$$;
SELECT (fine, registers) = (SELECT hyperbit_agg(i, 14), hll_agg(i, 16) FROM generate_series(1, 1100) AS i) AS upserted
FROM daily;
INSERT INTO daily VALUES (2);
UPDATE daily SET fine = sketch_add(fine, 1), registers = sketch_add_all(registers, ARRAY[1]) WHERE day = 2
RETURNING (fine, registers) = (SELECT hyperbit_agg(1, 14), hll_agg(1, 16)) AS from_null;
SELECT hll_agg(i, 8)::sketch(hyperbit, 18) = hyperbit_agg(i, 18) AS from_hll,
       hyperbit_agg(i, 8)::text::sketch(hll, 9) = hll_agg(i, 9) AS from_text,
       pghll_agg(i, 10)::sketch(hll, 14) = pghll_agg(i, 14) AS keeps_scheme
FROM generate_series(1, 64) AS i;

-- A union still has the lower precision, and a dense sketch can't rise.
SELECT sketch_info(fine || sketch_add(NULL, 0)) -> 'precision' AS p FROM daily WHERE day = 1;
SELECT error_of('UPDATE daily SET fine = fine || sketch_add(NULL, 0) WHERE day = 1');
SELECT error_of('UPDATE daily SET fine = (SELECT pghll_agg(1))');

-- A union of no rows goes wherever a union of some rows would have gone.
SELECT sketch_to_pghll(sketch_union_agg(fine)), sketch_reduce(sketch_union_agg(fine), 13) FROM daily WHERE false;

-- A parameter of another number type keeps its precision in a generic plan.
SET plan_cache_mode = force_generic_plan;
PREPARE no_rows(smallint) AS
SELECT hyperbit_agg(day, $1) = sketch_empty('hyperbit', 15) AS hyperbit, hll_agg(day, $1) = sketch_empty('hll', 15) AS hll,
       sketch_info(pghll_agg(day, $1)) -> 'precision' AS pghll, approx_count_distinct(day, $1)
FROM daily WHERE day < 0;
EXECUTE no_rows(15);
PREPARE no_frame(bigint) AS
SELECT DISTINCT sketch_info(hyperbit_agg(day, $1::integer) OVER (ROWS BETWEEN 5 PRECEDING AND 5 PRECEDING)) -> 'precision' AS p
FROM daily;
EXECUTE no_frame(15);

-- Other programs' bytes are called what they are.
SELECT name, error_of(format('SELECT %L::bytea::sketch', bytes)) AS as_sketch,
       error_of(format('SELECT sketch_from_pghll(%L)', bytes)) AS as_pghll
FROM (VALUES ('Redis', '\x48594c4c0100000000000000000000807fff'::bytea), ('DataSketches HLL', '\x0201070c030c0008'),
             ('DataSketches theta', '\x01030300001ecc93'), ('text form', convert_to('\x01110c00', 'UTF8')),
             ('a word', 'hello'), ('format 2', '\x02110c00'), ('format 1', '\x01110c00')) AS samples (name, bytes);

-- A count doesn't fall as a sketch turns dense, by adding or by reducing.
SELECT n, approx_count_distinct(i), cardinality(hll_agg(i)) AS hll, (sketch_bounds(hyperbit_agg(i))).lower,
       cardinality(sketch_reduce(hyperbit_agg(i, 14), 12)) AS reduced
FROM unnest(ARRAY[1024, 1025]) AS n, generate_series(1, n) AS i GROUP BY n ORDER BY n;
