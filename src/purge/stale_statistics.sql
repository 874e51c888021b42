-- The statistics of the relations in $1 that an ANALYZE cannot have renewed, for a role that may
-- not read the catalogs themselves. One that this role cannot see counts as being there.
WITH sampled AS (
    SELECT c.oid, c.oid AS owner, relnamespace, relname, relowner, reltuples FROM pg_class c WHERE oid = ANY($1)
    UNION ALL
    SELECT i.oid, t.oid, i.relnamespace, i.relname, i.relowner, least(i.reltuples, t.reltuples)
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_class t ON t.oid = indrelid
    WHERE indrelid = ANY($1) AND indexprs IS NOT NULL AND i.relkind = 'i'
)
SELECT format('DELETE FROM pg_statistic WHERE starelid = %L::regclass', format('%I.%I', nspname, relname))
           || CASE WHEN reltuples > 0 THEN format(' AND staattnum = %s', attnum) ELSE '' END
           || CASE WHEN is_visible THEN '' ELSE format('; GRANT pg_read_all_data TO %I', current_user) END AS cure,
       format('SELECT pg_clear_attribute_stats(%L, %L, %L, inherited) FROM unnest(ARRAY[false, true]) inherited', nspname, relname, attname) AS clearing
FROM sampled JOIN pg_namespace n ON n.oid = relnamespace
JOIN pg_attribute a ON attrelid = sampled.oid AND attnum > 0 AND NOT attisdropped,
LATERAL (SELECT has_column_privilege(sampled.oid, attnum, 'SELECT') AND NOT row_security_active(sampled.oid) AS is_visible) role
WHERE (reltuples <= 0 OR attstattarget = 0)
  AND (NOT is_visible OR EXISTS (SELECT FROM pg_stats s WHERE (schemaname, tablename, s.attname) = (nspname, relname, a.attname)))
UNION ALL
SELECT format('DELETE FROM pg_statistic_ext_data WHERE stxoid = %s', x.oid)
           || CASE WHEN is_visible THEN '' ELSE format('; GRANT %s TO %I', relowner::regrole, current_user) END,
       NULL
FROM pg_statistic_ext x JOIN sampled ON sampled.oid = stxrelid JOIN pg_namespace n ON n.oid = stxnamespace,
LATERAL (SELECT pg_has_role(relowner, 'USAGE') AND NOT row_security_active(sampled.oid) AS is_visible) role
WHERE (reltuples <= 0 OR stxstattarget = 0
       OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = stxrelid AND attnum = ANY(stxkeys) AND attstattarget = 0))
  AND (NOT is_visible
       OR EXISTS (SELECT FROM pg_stats_ext WHERE (statistics_schemaname, statistics_name) = (nspname, stxname))
       OR EXISTS (SELECT FROM pg_stats_ext_exprs WHERE (statistics_schemaname, statistics_name) = (nspname, stxname) AND null_frac IS NOT NULL))
