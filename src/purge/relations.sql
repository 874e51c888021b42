-- The relations in $1 with their partitions, the materialized views built on any of those, and the
-- parents whose statistics sample them, of which those in $2 may be so no longer.
WITH RECURSIVE part(oid) AS (
    SELECT unnest($1::oid[])
    UNION SELECT inhrelid FROM part JOIN pg_inherits ON inhparent = part.oid JOIN pg_class c ON c.oid = inhrelid WHERE relispartition
), ancestor(oid) AS (
    (TABLE part UNION SELECT unnest($2::oid[])) UNION SELECT inhparent FROM ancestor JOIN pg_inherits ON inhrelid = ancestor.oid
), called AS MATERIALIZED (
    -- The catalog does not say what a function's text reads, so the names in it count.
    SELECT objid AS rule, p.oid, regexp_split_to_array(lower(prosrc), '\W+') AS words
    FROM pg_depend JOIN pg_proc p ON p.oid = refobjid JOIN pg_language l ON l.oid = prolang
    WHERE (classid, refclassid) = ('pg_rewrite'::regclass, 'pg_proc'::regclass) AND lanname NOT IN ('c', 'internal')
      AND pronamespace <> 'information_schema'::regnamespace
), built(oid, depth) AS (
    SELECT oid, 0 FROM ancestor
    UNION SELECT ev_class, depth + 1 FROM built JOIN pg_class source USING (oid)
    CROSS JOIN LATERAL (
        SELECT objid FROM pg_depend WHERE (refclassid, refobjid, classid) = ('pg_class'::regclass, built.oid, 'pg_rewrite'::regclass)
        UNION SELECT rule FROM called
        WHERE regexp_split_to_array(lower(relname), '\W+') <@ words
           OR EXISTS (SELECT FROM pg_depend WHERE (classid, objid, refclassid, refobjid) = ('pg_proc'::regclass, called.oid, 'pg_class'::regclass, built.oid))
    ) reader
    JOIN pg_rewrite r ON r.oid = objid AND ev_type = '1' AND ev_class <> built.oid
    -- Views can be made to read each other.
    WHERE depth < 100
), found AS (SELECT oid, max(depth) AS depth FROM built GROUP BY 1)
SELECT c.oid, format('%I.%I', nspname, relname) AS name, depth, relkind = 'p' AS is_partitioned,
       relkind = 'r' AS is_table, relispopulated AS is_populated,
       c.oid IN (TABLE part) AS is_erased_in, relkind = 'm' AND c.oid NOT IN (TABLE part) AS is_built_on_it,
       relispartition AS is_partition,
       EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL) AS has_unique_index,
       CASE WHEN may_maintain OR pg_has_role(datdba, 'USAGE') THEN NULL ELSE grant_to_run END AS needs_to_maintain,
       CASE WHEN may_maintain THEN NULL ELSE grant_to_run END AS needs_to_refresh
FROM found JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
JOIN pg_database ON datname = current_database(),
LATERAL (SELECT current_setting('server_version_num')::int >= 170000 AS has_maintain) server,
LATERAL (SELECT pg_has_role(relowner, 'USAGE') OR CASE WHEN has_maintain THEN has_table_privilege(c.oid, 'MAINTAIN') ELSE false END AS may_maintain,
                CASE WHEN has_maintain THEN format('GRANT MAINTAIN ON %I.%I TO %I', nspname, relname, current_user)
                     -- A superuser's role is too much to hand on.
                     WHEN NOT (SELECT rolsuper FROM pg_roles WHERE oid = relowner) THEN format('GRANT %s TO %I', relowner::regrole, current_user)
                     WHEN nspname <> 'pg_catalog' THEN format('ALTER TABLE %I.%I OWNER TO %I', nspname, relname, current_user)
                     WHEN NOT (SELECT rolsuper FROM pg_roles WHERE oid = datdba) THEN format('GRANT %s TO %I', datdba::regrole, current_user)
                     ELSE format('ALTER DATABASE %I OWNER TO %I, or GRANT %s TO %2$I', datname, current_user, datdba::regrole) END AS grant_to_run) role
WHERE relkind IN ('r', 'p', 'm')
ORDER BY depth, name
