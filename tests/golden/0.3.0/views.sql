SELECT md5(v::text) || ' ' || left(v::text, 40) AS line FROM public.daily AS v
UNION ALL SELECT md5(v::text) || ' ' || left(v::text, 40) FROM public.by_url AS v
UNION ALL SELECT v::text FROM public.total AS v
ORDER BY 1
