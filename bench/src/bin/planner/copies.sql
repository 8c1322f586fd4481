-- The baseball data 20 times over, each copy with keys of its own.

SELECT format('INSERT INTO %I SELECT %s FROM generate_series(2, 20) AS copy, LATERAL (TABLE %I OFFSET 0 * copy) AS t',
              table_name,
              string_agg(CASE WHEN column_name IN ('player', 'team', 'franchise', 'school')
                              THEN format('t.%I || ''/'' || copy', column_name)
                              ELSE format('t.%I', column_name) END, ', ' ORDER BY ordinal_position),
              table_name)
FROM information_schema.columns WHERE table_schema = 'public' GROUP BY table_name \gexec

REINDEX SCHEMA public;
VACUUM ANALYZE;
