-- All that keeps vacuum from removing rows which were replaced up to transaction $1.
WITH horizon AS (
    SELECT age($1::text::xid) - coalesce(current_setting('vacuum_defer_cleanup_age', true)::int, 0) AS age
)
-- A writer in any database is in every snapshot, the purge's own too. A plain vacuum holds nothing back.
SELECT CASE WHEN datid IS NULL THEN format('the standby %s, which sends hot_standby_feedback', quote_literal(application_name))
            ELSE format('the %s of session %s (role %s, application %s, database %s)',
                        CASE WHEN age(backend_xid) >= horizon.age THEN 'transaction' ELSE 'snapshot' END,
                        pid, coalesce(usename, 'none'), quote_literal(application_name), datname) END AS description,
       false AS is_logical_slot
FROM pg_stat_activity, horizon
WHERE pid <> pg_backend_pid() AND pid NOT IN (SELECT pid FROM pg_stat_progress_vacuum)
  AND (age(backend_xid) >= horizon.age OR age(backend_xmin) >= horizon.age AND coalesce(datname = current_database(), true))
UNION ALL
SELECT format('the prepared transaction %L in database %s', gid, database), false
FROM pg_prepared_xacts, horizon WHERE age(transaction) >= horizon.age
UNION ALL
SELECT format('the %s%s slot %s', CASE WHEN active THEN '' ELSE 'inactive ' END, slot_type, slot_name), slot_type = 'logical'
FROM pg_replication_slots slot, horizon
WHERE greatest(age(slot.xmin), age(catalog_xmin)) >= horizon.age
  AND wal_status IS DISTINCT FROM 'lost' AND to_jsonb(slot)->>'invalidation_reason' IS NULL
UNION ALL
SELECT 'as many transactions as vacuum_defer_cleanup_age says', false FROM horizon WHERE horizon.age <= 0
