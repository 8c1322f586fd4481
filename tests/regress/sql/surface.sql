\i tests/regress/helpers.sql
-- The whole SQL surface. A change to this listing needs an upgrade script; see CONTRIBUTING.md.
\set ECHO none
\i tests/surface.sql
\set ECHO all
SELECT pg_describe_object(classid, objid, 0) AS has_no_comment
FROM pg_depend WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'hyperbit')
    AND NOT EXISTS (SELECT FROM pg_description WHERE (classoid, objoid) = (classid, objid))
    AND (classid <> 'pg_type'::regclass OR objid = 'sketch'::regtype);
