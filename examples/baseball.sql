-- Join estimates on real data, before and after sampling. Run it with `make baseball`.

\pset footer off
CREATE EXTENSION hyperbit;
\ir baseball_tables.sql

CREATE FUNCTION expected(query text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    plan json;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT json) ' || query INTO plan;
    RETURN plan #>> '{0,Plan,Plan Rows}';
END
$$;

CREATE FUNCTION actual(query text, OUT rows bigint) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('SELECT count(*) FROM (%s) AS q', query) INTO rows;
END
$$;

CREATE TABLE questions (question text, query text);
INSERT INTO questions VALUES
    ('seasons batted by members of the Hall of Fame',
     $$SELECT FROM batting JOIN hall_of_fame USING (player) WHERE inducted = 'Y'$$),
    ('awards for seasons of 40 home runs',
     $$SELECT FROM batting JOIN awards USING (player, year) WHERE home_runs >= 40$$),
    ('all-stars paid $10 million by champions',
     $$SELECT FROM salaries JOIN all_stars USING (player, year, team) JOIN teams USING (year, team)
       WHERE salary >= 10000000 AND won_series = 'Y'$$),
    ('seasons pitched before 1980 by Dominicans',
     $$SELECT FROM people JOIN pitching USING (player) JOIN teams USING (year, team)
       WHERE birth_country = 'D.R.' AND teams.year < 1980$$);
CREATE TABLE before AS SELECT question, expected(query) FROM questions;

\echo 'The keys that are sampled'
SELECT count(*) AS sampled FROM questions, hyperbit_analyze_joins(query) \gset
SELECT tablename, columns, row_count, sampled_rows, pg_size_pretty(bytes) AS size
FROM hyperbit_join_keys ORDER BY key_group, tablename;

\echo 'Rows, and what the planner expects'
SELECT question, actual(query), before.expected AS "PostgreSQL", expected(query) AS "with samples"
FROM questions JOIN before USING (question);
