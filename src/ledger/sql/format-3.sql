-- From format 2 to format 3.

-- Copying a month of events can take longer than any other statement may.
SET LOCAL statement_timeout = 0;

ALTER TABLE p2e2.meta
    -- The last receipt that has been pruned, from which the chain goes on.
    ADD pruned_seq bigint NOT NULL DEFAULT 0,
    ADD pruned_hash text;

-- Set where the steps are kept in the receipt alone: what they list as staying, which that leaves out.
ALTER TABLE p2e2.requests ADD stays jsonb;
CREATE INDEX ON p2e2.requests (finished_at) WHERE state IN ('done', 'not_found', 'cancelled');

-- What events of one transaction have in common, when they differ only in their keys.
CREATE TABLE p2e2.event_runs (
    id bigint PRIMARY KEY,
    -- None of its events comes later.
    last_seq bigint NOT NULL,
    kind text NOT NULL,
    request_id uuid,
    payload jsonb NOT NULL,
    -- Its keys have one part, and are stored as that and not as JSON.
    has_bare_keys boolean NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);

-- A row for each event, so that a reader who follows `seq` still has an index to go by.
CREATE TABLE p2e2.event_keys (
    seq bigint PRIMARY KEY,
    run bigint NOT NULL,
    -- NULL if the run's payload is all of it.
    key text
);
CREATE SEQUENCE p2e2.event_seq OWNED BY p2e2.event_keys.seq;

DO $$
DECLARE
    grants text[];
    statement text;
    copied bigint;
    last bigint;
BEGIN
    LOCK TABLE p2e2.events;
    -- What users have built on the table cannot be moved to a view, so then it stays a table.
    IF EXISTS (SELECT FROM pg_depend WHERE (refclassid, refobjid) = ('pg_class'::regclass, 'p2e2.events'::regclass)
                 AND classid IN ('pg_rewrite'::regclass, 'pg_trigger'::regclass, 'pg_publication_rel'::regclass,
                                 'pg_policy'::regclass, 'pg_proc'::regclass))
       OR EXISTS (SELECT FROM pg_depend JOIN pg_class ON (refclassid, refobjid) = ('pg_type'::regclass, reltype)
                  WHERE pg_class.oid = 'p2e2.events'::regclass AND deptype = 'n')
       OR EXISTS (SELECT FROM pg_class WHERE oid = 'p2e2.events'::regclass AND (relrowsecurity OR relnatts <> 5)) THEN
        RETURN;
    END IF;

    grants := ARRAY(
        SELECT format('GRANT %s %s ON p2e2.events TO %s %s', privilege_type, columns,
                      CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
                      CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
        FROM (SELECT relacl, NULL FROM pg_class WHERE oid = 'p2e2.events'::regclass
              UNION ALL SELECT attacl, format('(%I)', attname) FROM pg_attribute WHERE attrelid = 'p2e2.events'::regclass
        ) granted(list, columns), aclexplode(list));
    PERFORM setval('p2e2.event_seq', greatest(nextval(pg_get_serial_sequence('p2e2.events', 'seq')), max(seq) + 1), false) FROM p2e2.events;
    SELECT min(seq) - 1, max(seq) INTO copied, last FROM p2e2.events;
    WHILE copied < last LOOP
        -- Other sessions see a name before the commit, and the daemon logs it.
        PERFORM set_config('application_name', format('p2e2: up to %s events to copy', last - copied), true);
        WITH piece AS (SELECT * FROM p2e2.events WHERE seq > copied ORDER BY seq LIMIT 50000),
             runs AS (INSERT INTO p2e2.event_runs SELECT seq, seq, kind, request_id, payload, false, created_at FROM piece),
             keys AS (INSERT INTO p2e2.event_keys SELECT seq, seq FROM piece)
        SELECT max(seq) INTO copied FROM piece;
    END LOOP;
    DROP TABLE p2e2.events;

    -- With a join, it could not be deleted from, and FOR UPDATE would lock whole runs.
    CREATE VIEW p2e2.events AS
        SELECT seq,
               (SELECT kind FROM p2e2.event_runs WHERE id = run) AS kind,
               (SELECT request_id FROM p2e2.event_runs WHERE id = run) AS request_id,
               (SELECT CASE WHEN key IS NULL THEN payload
                            WHEN has_bare_keys THEN payload || jsonb_build_object('key', ARRAY[key])
                            ELSE payload || jsonb_build_object('key', key::jsonb) END
                FROM p2e2.event_runs WHERE id = run) AS payload,
               (SELECT created_at FROM p2e2.event_runs WHERE id = run) AS created_at
        FROM p2e2.event_keys;
    FOREACH statement IN ARRAY grants LOOP
        EXECUTE statement;
    END LOOP;
END $$;

UPDATE p2e2.meta SET version = 3;
