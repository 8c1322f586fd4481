-- A web analytics service with a year of 10 million events, stored in order of time.
--
-- Site 1 has 30 % of the traffic, and 998 others share the rest by a power law. A session stands for a visitor, who
-- makes two visits a week apart. A visit has four events, which lie among those of other visits.

CREATE FUNCTION site_id(site integer) RETURNS uuid IMMUTABLE RETURN md5('site ' || site::text)::uuid;

-- A number from 0 to 1 that depends only on the arguments.
CREATE FUNCTION chance(subject integer, question bigint) RETURNS float8 IMMUTABLE
RETURN (hashint4extended(subject, question) & 1048575) / 1048576::float8;

CREATE FUNCTION site_of(session integer) RETURNS integer IMMUTABLE
RETURN CASE WHEN chance(session, 1) < 0.3 THEN 1 ELSE floor(2 * power(500, chance(session, 2)))::integer END;

CREATE UNLOGGED TABLE sessions AS
SELECT md5(session::text)::uuid AS session_id,
       site_id(site_of(session)) AS site_id,
       ('{chrome,safari,firefox,edge,samsung}'::varchar[])[1 + floor(5 * chance(session, 3) ^ 2)] AS browser,
       ('{desktop,mobile,tablet}'::varchar[])[1 + floor(3 * chance(session, 4) ^ 2)] AS device,
       'C' || floor(150 * chance(session, 5) ^ 4) AS country,
       timestamptz '2025-01-01 00:00Z' + session * interval '25.2288 s' AS created_at
FROM generate_series(-25000, 1250000) AS session;

CREATE UNLOGGED TABLE events AS
SELECT event::bigint AS event_id,
       site_id(site) AS site_id,
       md5(session::text)::uuid AS session_id,
       md5('visit ' || visit)::uuid AS visit_id,
       timestamptz '2025-01-01 00:00Z' + event * interval '3.1536 s' AS created_at,
       ('/articles/' || page)::varchar(500) AS url_path,
       CASE WHEN chance(event, 7) < 0.2 THEN 'utm_source=newsletter&utm_campaign=' || page END AS url_query,
       CASE WHEN event % 4 = 0 THEN 'ref' || floor(power(300, chance(visit, 8))) || '.example' END AS referrer,
       'What there is to know about subject number ' || page AS page_title,
       'www.site' || site || '.example' AS hostname,
       CASE WHEN is_custom THEN 2 ELSE 1 END AS event_type,
       CASE WHEN is_custom THEN 'action ' || event % 20 END AS event_name
FROM (SELECT event, visit, session, site_of(session) AS site, chance(event, 9) < 0.1 AS is_custom,
             floor(power(5000, chance(event, 6)))::integer AS page
      FROM generate_series(0, 9999999) AS event,
           LATERAL (SELECT event / 4 - event % 4 * 5 AS visit) AS visits,
           LATERAL (SELECT visit / 2 - visit % 2 * 24000 AS session) AS sessions
      OFFSET 0) AS numbers;

ALTER TABLE sessions ADD PRIMARY KEY (session_id);
CREATE INDEX ON sessions (site_id, created_at);
ALTER TABLE events ADD PRIMARY KEY (event_id);
CREATE INDEX ON events (created_at);
CREATE INDEX ON events (session_id);
CREATE INDEX ON events (site_id, created_at);
CREATE INDEX ON events (site_id, created_at, url_path);
