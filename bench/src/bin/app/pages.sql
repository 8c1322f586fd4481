-- The service's pages, each after its name. $1 is a site, $2 and $3 are a period, and $4 is the reader's time zone.

-- totals
SELECT count(*) AS views, count(DISTINCT session_id) AS visitors, count(DISTINCT visit_id) AS visits
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 1;

-- visitors by day
SELECT to_char(date_trunc('day', created_at AT TIME ZONE $4), 'YYYY-MM-DD HH24:00:00') AS x, count(DISTINCT session_id) AS y
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 1 GROUP BY 1 ORDER BY 1;

-- views by day
SELECT to_char(date_trunc('day', created_at AT TIME ZONE $4), 'YYYY-MM-DD HH24:00:00') AS x, count(*) AS y
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 1 GROUP BY 1 ORDER BY 1;

-- weekday by hour
SELECT extract(dow FROM created_at AT TIME ZONE $4) || ':' || to_char(created_at AT TIME ZONE $4, 'HH24') AS time,
       count(DISTINCT session_id) AS value
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 1 GROUP BY 1 ORDER BY 2;

-- top pages
SELECT url_path AS x, count(DISTINCT session_id) AS y
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 1
GROUP BY 1 ORDER BY 2 DESC LIMIT 10;

-- top referrers
SELECT referrer AS x, count(DISTINCT session_id) AS y
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 1 AND referrer <> hostname
GROUP BY 1 ORDER BY 2 DESC LIMIT 10;

-- one page by day
SELECT (created_at AT TIME ZONE $4)::date AS x, count(DISTINCT session_id) AS y
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 1 AND url_path = '/articles/7'
GROUP BY 1 ORDER BY 1;

-- actions by day
SELECT event_name AS x, date_trunc('day', created_at, $4) AS t, count(*) AS y
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 2 GROUP BY 1, 2 ORDER BY 2;

-- countries
SELECT sessions.country AS x, count(DISTINCT events.session_id) AS y
FROM events JOIN sessions ON sessions.session_id = events.session_id AND sessions.site_id = events.site_id
WHERE events.site_id = $1 AND events.created_at BETWEEN $2 AND $3 AND event_type = 1 GROUP BY 1 ORDER BY 2 DESC LIMIT 10;

-- bounces
SELECT count(*) AS visits, count(*) FILTER (WHERE views = 1) AS bounces, sum(last - first) AS time
FROM (SELECT visit_id, count(*) AS views, min(created_at) AS first, max(created_at) AS last
      FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 AND event_type = 1 GROUP BY 1) AS visits;

-- active now
SELECT count(DISTINCT session_id) AS x
FROM events WHERE site_id = $1 AND created_at BETWEEN $3 - interval '5 minutes' AND $3;

-- latest events
SELECT created_at, url_path, event_name
FROM events WHERE site_id = $1 AND created_at BETWEEN $2 AND $3 ORDER BY created_at DESC LIMIT 20;
