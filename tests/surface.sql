-- Describes every object of the extension, one to a line, in a form that every release of
-- PostgreSQL prints alike.
WITH members AS (
    SELECT classid, objid FROM pg_depend
    WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'hyperbit')
)
SELECT line COLLATE "C" AS object FROM members, LATERAL (
    SELECT concat_ws(' ', CASE prokind WHEN 'a' THEN 'aggregate' WHEN 'p' THEN 'procedure' ELSE 'function' END,
        format('%s(%s) -> %s', proname, pg_get_function_arguments(p.oid), pg_get_function_result(p.oid)),
        format('[%s%s%s cost %s]', provolatile, proparallel, CASE WHEN proisstrict THEN ' strict' END, procost),
        CASE WHEN prosecdef THEN 'security definer' END,
        CASE WHEN prosrc ~ '\n' THEN md5(prosrc) ELSE nullif(nullif(nullif(prosrc, ''), proname), 'aggregate_dummy') END, proconfig, nullif(prosupport, 0)::regproc,
        CASE WHEN proacl IS NOT NULL THEN 'granted to public: ' || has_function_privilege('public', p.oid, 'execute') END,
        (SELECT concat_ws(' ', aggtransfn::oid::regprocedure, aggcombinefn, aggserialfn, aggdeserialfn, aggfinalfn, aggtransspace,
                           nullif(aggmtransfn, 0)::regproc, nullif(aggminvtransfn, 0)::regproc, nullif(aggmfinalfn, 0)::regproc)
         FROM pg_aggregate WHERE aggfnoid = p.oid))
    FROM pg_proc AS p WHERE (classid, objid) = (p.tableoid, p.oid)
    UNION ALL
    SELECT concat_ws(' ', 'type', typname, typinput, typoutput, typreceive, typsend, typmodin, typmodout, typalign, typstorage)
    FROM pg_type AS t WHERE (classid, objid) = (t.tableoid, t.oid) AND typtype = 'b' AND typelem = 0
    UNION ALL
    SELECT concat_ws(' ', 'operator', o.oid::regoperator, oprcode, oprcom::regoperator, oprnegate::regoperator,
                     oprrest, oprjoin, oprcanhash, oprcanmerge)
    FROM pg_operator AS o WHERE (classid, objid) = (o.tableoid, o.oid)
    UNION ALL
    SELECT concat_ws(' ', pg_describe_object(classid, objid, 0), castfunc::regprocedure, castcontext)
    FROM pg_cast AS c WHERE (classid, objid) = (c.tableoid, c.oid)
    UNION ALL
    SELECT concat_ws(' ', pg_describe_object(classid, objid, 0),
        (SELECT array_agg(amopopr::regoperator ORDER BY amopstrategy) FROM pg_amop WHERE amopfamily = opcfamily),
        (SELECT array_agg(amproc ORDER BY amprocnum) FROM pg_amproc WHERE amprocfamily = opcfamily))
    FROM pg_opclass AS c WHERE (classid, objid) = (c.tableoid, c.oid)
    UNION ALL
    SELECT concat_ws(' ', pg_describe_object(classid, objid, 0),
        (SELECT format('(%s)', string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' ORDER BY attnum))
         FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
        CASE WHEN relrowsecurity THEN 'row security' END, CASE relpersistence WHEN 'u' THEN 'unlogged' END,
        (SELECT 'dumped' FROM pg_extension WHERE c.oid = ANY (extconfig)),
        (SELECT 'checks ' || string_agg(conname, ', ') FROM pg_constraint WHERE conrelid = c.oid AND contype = 'c'),
        (SELECT 'public may ' || string_agg(privilege_type, ', ' ORDER BY privilege_type) FROM aclexplode(relacl) WHERE grantee = 0),
        (SELECT 'triggers ' || string_agg(concat_ws(':', tgname, tgenabled), ', ' ORDER BY tgname) FROM pg_trigger WHERE tgrelid = c.oid))
    FROM pg_class AS c WHERE (classid, objid) = (c.tableoid, c.oid)
    UNION ALL
    SELECT concat_ws(' ', 'event trigger', evtname, evtevent, evtenabled, evttags)
    FROM pg_event_trigger AS e WHERE (classid, objid) = (e.tableoid, e.oid)
) AS described (line)
ORDER BY 1;
