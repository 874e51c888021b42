-- From format 3 to format 4.

SET LOCAL statement_timeout = 0;

ALTER TABLE p2e2.requests
    -- Once it is done: its rows of p2e2.residue, and where the log stood. NULL before format 4.
    ADD relations oid[],
    ADD finished_position bigint,
    -- The token's name or the database role, where `requested_by` is the caller's own word.
    ADD signed_in_as text,
    -- Its plan has been held against `approve_above`.
    ADD is_screened boolean NOT NULL DEFAULT false,
    -- While it awaits approval: the size of the plan in `result`, and its tables and columns.
    ADD awaiting_steps bigint,
    ADD awaiting_reach text[],
    ADD approved_by text,
    ADD approved_at timestamptz,
    ADD approved_reach text[];
CREATE INDEX ON p2e2.requests (follows) WHERE follows IS NOT NULL;

ALTER TABLE p2e2.holds ADD signed_in_as text, ADD released_by text;

-- The daemons that keep an index of their own.
CREATE TABLE p2e2.members (
    name text PRIMARY KEY,
    -- NULL where Debezium feeds it.
    slot text,
    -- Where others fetch its index, and the certificate that it shows there.
    address text,
    certificate bytea,
    -- Its index: `missing`, `outdated`, `imprecise` or `current`.
    standing text NOT NULL DEFAULT 'missing',
    is_ready boolean NOT NULL DEFAULT false,
    rules_digest text,
    indexed_position bigint NOT NULL DEFAULT 0,
    lag_seconds float8 NOT NULL DEFAULT 0,
    -- As the leader, it has done all that the log up to here calls for.
    handled_epoch int NOT NULL DEFAULT 0,
    handled_position bigint NOT NULL DEFAULT 0,
    seen_at timestamptz NOT NULL DEFAULT now()
);

-- A row for each table and materialized view that has been erased in. Positions are the numbers of
-- receipts: `files_through = 7` says that nothing which receipts 1 to 7 erased is in its files.
CREATE TABLE p2e2.residue (
    relation oid PRIMARY KEY,
    name text NOT NULL,
    -- It differs from `tableoid` once a dump has been restored, and then `name` finds the table.
    home oid NOT NULL DEFAULT 'p2e2.residue'::regclass,
    -- Those that it had at any erasure that is not purged. A detached one takes its pages along.
    partitions oid[] NOT NULL DEFAULT '{}',
    -- Likewise the tables whose statistics sampled its rows.
    parents oid[] NOT NULL DEFAULT '{}',
    -- The materialized views that were declared at all of those, and so hold nothing erased.
    tended_views oid[] NOT NULL DEFAULT '{}',
    first_receipt bigint NOT NULL,
    last_receipt bigint NOT NULL,
    first_erased_at timestamptz NOT NULL DEFAULT now(),
    last_erased_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    -- No erasure that still waits for that level is older.
    unvacuumed_since timestamptz DEFAULT now(),
    unrewritten_since timestamptz DEFAULT now(),
    vacuumed_through bigint NOT NULL DEFAULT 0,
    files_through bigint NOT NULL DEFAULT 0,
    statistics_through bigint NOT NULL DEFAULT 0,
    log_through bigint NOT NULL DEFAULT 0,
    -- Where the log stood after the last rewrite.
    rewritten_position bigint NOT NULL DEFAULT 0,
    -- `log_through` becomes `log_awaited` once the log up to `log_position` is no longer kept, and
    -- new log has been written up to `log_reused_until`, over the files that held it.
    log_awaited bigint NOT NULL DEFAULT 0,
    log_position bigint NOT NULL DEFAULT 0,
    log_is_kept boolean NOT NULL DEFAULT false,
    log_reused_until bigint NOT NULL DEFAULT 0,
    -- What kept the last purge from finishing with it.
    obstacle text
);

CREATE TABLE p2e2.purges (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    seq bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    level text NOT NULL CHECK (level IN ('vacuum', 'rewrite')),
    state text NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'done', 'partial', 'cancelled', 'failed')),
    -- `http`, or `schedule` if nobody asked.
    source text NOT NULL,
    requested_by text NOT NULL,
    signed_in_as text,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    started_at timestamptz,
    finished_at timestamptz,
    -- What it is waiting for, or why it failed.
    reason text,
    -- The last receipt that it served.
    through bigint,
    -- The rows of p2e2.residue of which it left no byte.
    cleaned oid[],
    result jsonb
);
CREATE INDEX ON p2e2.purges (through);
CREATE INDEX ON p2e2.purges (seq) WHERE state = 'pending';

-- Earlier erasures have left residue in the tables that their receipts name. Where receipts have
-- been pruned or names have changed, that can be any configured table.
WITH last AS (SELECT greatest((SELECT max(seq) FROM p2e2.receipts), pruned_seq) AS seq,
                     pruned_seq > 0 OR EXISTS (SELECT FROM p2e2.renames) AS is_unsure FROM p2e2.meta),
     named(name) AS (
         SELECT DISTINCT found[1]::jsonb #>> '{}' FROM p2e2.receipts, regexp_matches(body, $$"table":("(?:[^"\\]|\\.)*")$$, 'g') found
         UNION SELECT format('%I.%I', schema_name, table_name) FROM p2e2.tables, last WHERE is_unsure
         UNION SELECT name FROM p2e2.views, last WHERE is_unsure),
     oldest(at) AS (SELECT coalesce(min(finished_at), now()) FROM p2e2.requests WHERE state = 'done')
INSERT INTO p2e2.residue (relation, name, first_receipt, last_receipt, first_erased_at, unvacuumed_since, unrewritten_since, tended_views)
SELECT c.oid, name, 0, last.seq, at, at, at,
       ARRAY(SELECT v.oid FROM pg_class v JOIN pg_namespace s ON s.oid = v.relnamespace
             WHERE format('%I.%I', s.nspname, v.relname) IN (SELECT name FROM p2e2.views))
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN named ON name = format('%I.%I', nspname, relname), last, oldest
WHERE last.seq > 0;

UPDATE p2e2.meta SET version = 4;
