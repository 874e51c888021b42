SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA p2e2;
CREATE FUNCTION p2e2.append_events(runs jsonb, places integer[], keys text[]) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
DECLARE
    first bigint;
    last bigint;
BEGIN
    IF (SELECT relkind = 'v' FROM pg_class WHERE oid = 'p2e2.events'::regclass) THEN
        first := nextval('p2e2.event_seq');
        last := setval('p2e2.event_seq', first + cardinality(places) - 1);
        INSERT INTO p2e2.event_runs SELECT first + place, last, kind, request_id, payload, has_bare_keys
        FROM jsonb_to_recordset(runs) run(place int, kind text, request_id uuid, payload jsonb, has_bare_keys boolean);
        INSERT INTO p2e2.event_keys SELECT first + n - 1, first + place, key FROM unnest(places, keys) WITH ORDINALITY event(place, key, n);
    ELSE
        INSERT INTO p2e2.events (kind, request_id, payload)
        SELECT kind, request_id, CASE WHEN key IS NULL THEN payload
                                      WHEN has_bare_keys THEN payload || jsonb_build_object('key', ARRAY[key])
                                      ELSE payload || jsonb_build_object('key', key::jsonb) END
        FROM unnest(places, keys) WITH ORDINALITY event(place, key, n)
        JOIN jsonb_to_recordset(runs) run(place int, kind text, request_id uuid, payload jsonb, has_bare_keys boolean) USING (place)
        ORDER BY n;
        last := (SELECT max(seq) FROM p2e2.events);
    END IF;
    PERFORM pg_notify('p2e2_events', last::text);
END $$;
CREATE FUNCTION p2e2.enqueue(source text, requested_by text, targets jsonb, pins jsonb, options jsonb) RETURNS uuid
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
DECLARE
    settings p2e2.meta := (SELECT m FROM p2e2.meta m);
    start timestamptz := greatest((options->>'at')::timestamptz, clock_timestamp());
    skips_grace boolean := coalesce((options->>'now')::boolean, false) OR options->>'plan_digest' IS NOT NULL;
    filed uuid;
BEGIN
    -- A key that is not UTF-8 fails here. Once stored, it would fail every reading of the queue.
    PERFORM convert_to(requested_by || targets::text, 'UTF8');
    -- The span of their numbers is cheap to find, and mostly spares counting them.
    IF (SELECT max(seq) - min(seq) + 1 FROM p2e2.requests WHERE state = 'pending' AND NOT is_deferred) >= settings.max_pending
       AND EXISTS (SELECT FROM p2e2.requests WHERE state = 'pending' AND NOT is_deferred OFFSET settings.max_pending - 1)
       AND NOT EXISTS (SELECT FROM p2e2.requests WHERE idempotency_key = options->>'idempotency_key') THEN
        RAISE 'the limit of % pending requests is reached; wait, or raise [erasure] max_pending. Those that await approval count too', settings.max_pending
            USING ERRCODE = 'program_limit_exceeded';
    END IF;
    INSERT INTO p2e2.requests (source, requested_by, targets, solver, ignore_age, history, plan_digest, idempotency_key,
                               urgent, filed_epoch, not_before, deadline, missing, filer_wrote, origins, signed_in_as)
    VALUES (source, requested_by, targets, options->>'solver', coalesce((options->>'ignore_age')::boolean, false),
            (options->>'history')::boolean, options->>'plan_digest', options->>'idempotency_key', skips_grace OR settings.grace = '0', settings.epoch,
            start, CASE WHEN skips_grace THEN start ELSE start + settings.grace END,
            options->'missing', coalesce((options->>'filer_wrote')::boolean, false), p2e2.origins(targets), options->>'signed_in_as')
    ON CONFLICT (idempotency_key) DO NOTHING
    RETURNING id INTO filed;
    IF filed IS NOT NULL THEN
        -- Debezium would copy the keys to a topic. It needs only to see a commit here.
        PERFORM pg_logical_emit_message(true, 'p2e2.filed',
            convert_to(CASE WHEN settings.slot_name IS NULL THEN '' ELSE jsonb_build_array(filed, pins)::text END, 'UTF8'));
    END IF;
    RETURN filed;
END $$;
CREATE FUNCTION p2e2.erase(table_name text, key text[], column_name text) RETURNS uuid
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    IF column_name IS NULL THEN
        RAISE 'name a column, or use p2e2.erase_row for the whole row' USING ERRCODE = 'null_value_not_allowed';
    END IF;
    RETURN p2e2.file_target(table_name, key, column_name, NULL);
END $$;
CREATE FUNCTION p2e2.erase_row(table_name text, key text[]) RETURNS uuid
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$SELECT p2e2.file_target(table_name, key, NULL, NULL)$$;
CREATE FUNCTION p2e2.erase_with(table_name text, key text[], column_name text DEFAULT NULL::text, history boolean DEFAULT NULL::boolean) RETURNS uuid
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$SELECT p2e2.file_target(table_name, key, column_name, history)$$;
CREATE FUNCTION p2e2.file_target(table_name text, key text[], column_name text, history boolean) RETURNS uuid
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
DECLARE
    parts text[] := parse_ident(table_name);
    wanted text[] := parse_ident(column_name);
    known p2e2.tables;
    relation text;
    casts text[];
    locator text[];
    stored text[];
    filer_wrote boolean;
    target jsonb;
BEGIN
    SELECT * INTO known FROM p2e2.tables t
    WHERE parts IN (ARRAY[t.schema_name, t.table_name], ARRAY[t.table_name])
      AND (t.visible OR cardinality(parts) = 2 OR (SELECT count(*) FROM p2e2.tables o WHERE o.table_name = t.table_name) = 1);
    IF NOT FOUND THEN
        RAISE 'table % is not in the p2e2 configuration, where a rule or a [tables] section must name it', table_name
            USING ERRCODE = 'undefined_table';
    END IF;
    relation := format('%I.%I', known.schema_name, known.table_name);
    IF wanted <@ known.derived_columns THEN
        RAISE '%.% is derived; erase its inputs, and it is rebuilt', relation, column_name USING ERRCODE = 'invalid_parameter_value';
    ELSIF cardinality(wanted) > 1 OR NOT wanted <@ known.base_columns THEN
        RAISE '% has no column %', relation, column_name USING ERRCODE = 'undefined_column';
    ELSIF cardinality(key) IS DISTINCT FROM cardinality(known.key_columns) OR num_nulls(VARIADIC key) > 0 THEN
        RAISE 'the key of % is (%); give one value for each part', relation, array_to_string(known.key_columns, ', ')
            USING ERRCODE = 'invalid_parameter_value';
    END IF;
    key := ARRAY(SELECT unnest(key));
    casts := ARRAY(SELECT format('$1[%s]::%s', n, format_type(type, -1)) FROM unnest(known.key_types) WITH ORDINALITY t(type, n));
    EXECUTE format('SELECT ARRAY[%s]', (SELECT string_agg(format('p2e2.printed(%s)', c), ', ') FROM unnest(casts) c))
        INTO stored USING key;
    EXECUTE format('SELECT ARRAY[%s], age(xmin) <= 0 FROM %s WHERE %s',
                   (SELECT string_agg(format('p2e2.printed(%I)', c), ', ') FROM unnest(known.locator_columns) c), relation,
                   -- An extension's type has its = in the extension's schema.
                   (SELECT string_agg(format('%I OPERATOR(%s.=) %s', name, coalesce(
                               (SELECT min(oprnamespace::regnamespace::text) FROM pg_operator o
                                WHERE oprname = '=' AND (oprleft, oprright) = (type, type) AND EXISTS (SELECT FROM pg_amop WHERE amopopr = o.oid)),
                               'pg_catalog'), value), ' AND ')
                    FROM unnest(known.key_columns, known.key_types, casts) part(name, type, value)))
        INTO locator, filer_wrote USING key;
    target := jsonb_build_object('table', relation, 'key', CASE WHEN known.locator_columns = known.key_columns
                                                                THEN coalesce(locator, stored) ELSE stored END)
              || CASE WHEN wanted IS NULL THEN '{"row": true}' ELSE jsonb_build_object('column', quote_ident(wanted[1])) END;
    RETURN p2e2.enqueue(
        'sql', coalesce(nullif(current_setting('role'), 'none'), session_user), jsonb_build_array(target),
        CASE WHEN locator IS NULL THEN '[]' ELSE jsonb_build_array(jsonb_build_array(relation::regclass::oid::int8, locator)) END,
        -- A row that row security may hide is not known to be missing.
        jsonb_strip_nulls(jsonb_build_object('filer_wrote', filer_wrote, 'history', history, 'signed_in_as', session_user,
            'missing', CASE WHEN locator IS NOT NULL THEN '[]'
                            WHEN NOT row_security_active(relation) THEN jsonb_build_array(target || '{"place": 0}') END)));
END $_$;
CREATE FUNCTION p2e2.fits(value text, sample anyelement) RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    sample := value;
    RETURN true;
EXCEPTION WHEN data_exception THEN
    RETURN false;
END $$;
CREATE FUNCTION p2e2.is_in_progress(id bigint) RETURNS boolean
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    RETURN coalesce(pg_xact_status(id::text::xid8) = 'in progress', false);
EXCEPTION WHEN invalid_parameter_value THEN
    RETURN false;
END $$;
CREATE FUNCTION p2e2.origins(targets jsonb) RETURNS jsonb
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    RETURN (
        SELECT jsonb_build_object('home', 'p2e2.requests'::regclass::oid::int8, 'names', coalesce(jsonb_agg(jsonb_build_object(
            'table', named.table, 'column', named.column, 'oid', relation::int8,
            'number', (SELECT attnum FROM pg_attribute WHERE attrelid = relation AND attname = (parse_ident(named.column))[1]))), '[]'))
        FROM (SELECT DISTINCT * FROM jsonb_to_recordset(targets) target("table" text, "column" text)) named,
        LATERAL (SELECT to_regclass(named.table)::oid) found(relation) WHERE relation IS NOT NULL);
END $$;
CREATE FUNCTION p2e2.printed(value anyelement) RETURNS text
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET "DateStyle" TO 'ISO, MDY'
    SET "IntervalStyle" TO 'postgres'
    SET "TimeZone" TO 'UTC'
    SET extra_float_digits TO '3'
    SET bytea_output TO 'hex'
    SET lc_monetary TO 'C'
    AS $$SELECT concat(value)$$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE p2e2.event_keys (
    seq bigint NOT NULL,
    run bigint NOT NULL,
    key text
);
CREATE TABLE p2e2.event_runs (
    id bigint NOT NULL,
    last_seq bigint NOT NULL,
    kind text NOT NULL,
    request_id uuid,
    payload jsonb NOT NULL,
    has_bare_keys boolean NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE SEQUENCE p2e2.event_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE p2e2.event_seq OWNED BY p2e2.event_keys.seq;
CREATE VIEW p2e2.events AS
 SELECT event_keys.seq,
    ( SELECT event_runs.kind
           FROM p2e2.event_runs
          WHERE (event_runs.id = event_keys.run)) AS kind,
    ( SELECT event_runs.request_id
           FROM p2e2.event_runs
          WHERE (event_runs.id = event_keys.run)) AS request_id,
    ( SELECT
                CASE
                    WHEN (event_keys.key IS NULL) THEN event_runs.payload
                    WHEN event_runs.has_bare_keys THEN (event_runs.payload || jsonb_build_object('key', ARRAY[event_keys.key]))
                    ELSE (event_runs.payload || jsonb_build_object('key', (event_keys.key)::jsonb))
                END AS "case"
           FROM p2e2.event_runs
          WHERE (event_runs.id = event_keys.run)) AS payload,
    ( SELECT event_runs.created_at
           FROM p2e2.event_runs
          WHERE (event_runs.id = event_keys.run)) AS created_at
   FROM p2e2.event_keys;
CREATE TABLE p2e2.held_rows (
    hold uuid NOT NULL,
    relation regclass NOT NULL,
    table_name text NOT NULL,
    key text[] NOT NULL,
    seen_epoch integer NOT NULL,
    seen_position bigint DEFAULT (pg_current_wal_insert_lsn() - '0/0'::pg_lsn) NOT NULL
);
CREATE TABLE p2e2.holds (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    relation regclass NOT NULL,
    table_name text NOT NULL,
    key text[] NOT NULL,
    scope text NOT NULL,
    column_name text,
    reason text NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    placed_epoch integer NOT NULL,
    placed_position bigint DEFAULT (pg_current_wal_insert_lsn() - '0/0'::pg_lsn) NOT NULL,
    released_at timestamp with time zone,
    column_number smallint,
    lost_in text,
    signed_in_as text,
    released_by text,
    CONSTRAINT holds_scope_check CHECK ((scope = ANY (ARRAY['cell'::text, 'row'::text, 'subject'::text])))
);
CREATE TABLE p2e2.members (
    name text NOT NULL,
    slot text,
    address text,
    certificate bytea,
    standing text DEFAULT 'missing'::text NOT NULL,
    is_ready boolean DEFAULT false NOT NULL,
    rules_digest text,
    indexed_position bigint DEFAULT 0 NOT NULL,
    lag_seconds double precision DEFAULT 0 NOT NULL,
    handled_epoch integer DEFAULT 0 NOT NULL,
    handled_position bigint DEFAULT 0 NOT NULL,
    seen_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE p2e2.meta (
    single boolean DEFAULT true NOT NULL,
    version integer NOT NULL,
    installation uuid DEFAULT gen_random_uuid() NOT NULL,
    fingerprint_key uuid DEFAULT gen_random_uuid() NOT NULL,
    epoch integer DEFAULT 1 NOT NULL,
    pulse bigint DEFAULT 0 NOT NULL,
    slot_name text,
    grace interval DEFAULT '00:00:00'::interval NOT NULL,
    max_pending bigint DEFAULT 100000 NOT NULL,
    relayed_seq bigint DEFAULT 0 NOT NULL,
    names jsonb,
    pruned_seq bigint DEFAULT 0 NOT NULL,
    pruned_hash text,
    CONSTRAINT meta_single_check CHECK (single)
);
CREATE TABLE p2e2.purges (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    seq bigint NOT NULL,
    level text NOT NULL,
    state text DEFAULT 'pending'::text NOT NULL,
    source text NOT NULL,
    requested_by text NOT NULL,
    signed_in_as text,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    started_at timestamp with time zone,
    finished_at timestamp with time zone,
    reason text,
    through bigint,
    cleaned oid[],
    result jsonb,
    CONSTRAINT purges_level_check CHECK ((level = ANY (ARRAY['vacuum'::text, 'rewrite'::text]))),
    CONSTRAINT purges_state_check CHECK ((state = ANY (ARRAY['pending'::text, 'done'::text, 'partial'::text, 'cancelled'::text, 'failed'::text])))
);
ALTER TABLE p2e2.purges ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME p2e2.purges_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE p2e2.receipts (
    seq bigint NOT NULL,
    request_id uuid NOT NULL,
    body text NOT NULL,
    previous text NOT NULL,
    hash text NOT NULL
);
CREATE TABLE p2e2.renames (
    seq bigint NOT NULL,
    after_receipt bigint NOT NULL,
    tables jsonb NOT NULL
);
ALTER TABLE p2e2.renames ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME p2e2.renames_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE p2e2.requests (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    seq bigint NOT NULL,
    state text DEFAULT 'pending'::text NOT NULL,
    source text NOT NULL,
    requested_by text NOT NULL,
    targets jsonb NOT NULL,
    removed jsonb,
    solver text,
    ignore_age boolean DEFAULT false NOT NULL,
    plan_digest text,
    idempotency_key text,
    urgent boolean NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    filed_epoch integer NOT NULL,
    filed_position bigint DEFAULT (pg_current_wal_insert_lsn() - '0/0'::pg_lsn) NOT NULL,
    not_before timestamp with time zone NOT NULL,
    deadline timestamp with time zone NOT NULL,
    attempts integer DEFAULT 0 NOT NULL,
    retry_at timestamp with time zone,
    finished_at timestamp with time zone,
    reason text,
    result jsonb,
    missing jsonb,
    filer_wrote boolean DEFAULT false NOT NULL,
    noted jsonb,
    origins jsonb,
    lost text,
    history boolean,
    follows uuid,
    is_deferred boolean DEFAULT false NOT NULL,
    stays jsonb,
    relations oid[],
    finished_position bigint,
    signed_in_as text,
    is_screened boolean DEFAULT false NOT NULL,
    awaiting_steps bigint,
    awaiting_reach text[],
    approved_by text,
    approved_at timestamp with time zone,
    approved_reach text[],
    CONSTRAINT requests_state_check CHECK ((state = ANY (ARRAY['pending'::text, 'done'::text, 'blocked'::text, 'not_found'::text, 'cancelled'::text, 'failed'::text])))
);
ALTER TABLE p2e2.requests ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME p2e2.requests_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE p2e2.residue (
    relation oid NOT NULL,
    name text NOT NULL,
    home oid DEFAULT 'p2e2.residue'::regclass NOT NULL,
    partitions oid[] DEFAULT '{}'::oid[] NOT NULL,
    parents oid[] DEFAULT '{}'::oid[] NOT NULL,
    tended_views oid[] DEFAULT '{}'::oid[] NOT NULL,
    first_receipt bigint NOT NULL,
    last_receipt bigint NOT NULL,
    first_erased_at timestamp with time zone DEFAULT now() NOT NULL,
    last_erased_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    unvacuumed_since timestamp with time zone DEFAULT now(),
    unrewritten_since timestamp with time zone DEFAULT now(),
    vacuumed_through bigint DEFAULT 0 NOT NULL,
    files_through bigint DEFAULT 0 NOT NULL,
    statistics_through bigint DEFAULT 0 NOT NULL,
    log_through bigint DEFAULT 0 NOT NULL,
    rewritten_position bigint DEFAULT 0 NOT NULL,
    log_awaited bigint DEFAULT 0 NOT NULL,
    log_position bigint DEFAULT 0 NOT NULL,
    log_is_kept boolean DEFAULT false NOT NULL,
    log_reused_until bigint DEFAULT 0 NOT NULL,
    obstacle text
);
CREATE TABLE p2e2.tables (
    schema_name text NOT NULL,
    table_name text NOT NULL,
    visible boolean NOT NULL,
    key_columns text[] NOT NULL,
    key_types oid[] NOT NULL,
    locator_columns text[] NOT NULL,
    base_columns text[] NOT NULL,
    derived_columns text[] NOT NULL
);
CREATE TABLE p2e2.views (
    name text NOT NULL,
    refreshed_at timestamp with time zone NOT NULL
);
CREATE TABLE public.note (
    id integer NOT NULL,
    person integer
);
CREATE TABLE public.person (
    id integer NOT NULL,
    email text
);
INSERT INTO p2e2.event_keys VALUES (1, 1, '1');
INSERT INTO p2e2.event_keys VALUES (2, 2, '2');
INSERT INTO p2e2.event_runs VALUES (1, 1, 'erased', 'ea91c75e-a85e-41c8-bf28-280357b418ff', '{"table": "public.person", "action": "delete_row", "column": null}', true, '2026-12-21 11:22:18.753586+00');
INSERT INTO p2e2.event_runs VALUES (2, 2, 'erased', 'a0191898-a2dd-41a1-8c24-9a8da7d4b4d4', '{"table": "public.person", "action": "delete_row", "column": null}', true, '2026-12-21 11:22:20.409865+00');
INSERT INTO p2e2.holds VALUES ('b9c26165-f4fa-4127-b1cf-7908f01e0fdd', 'public.person', 'public.person', '{5}', 'row', NULL, 'test', '2026-12-21 11:22:20.592803+00', 1, 23394504, NULL, NULL, NULL, 'token', NULL);
INSERT INTO p2e2.meta VALUES (true, 4, '2bb3443c-6176-443a-b5a6-d2b9b5b34c27', 'e346d0eb-4743-43ee-81b0-561324619944', 1, 2, 'p2e2_postgres', '00:00:00', 100000, 0, '{"tables": {"16384": {"name": "public.person", "types": {"1": "integer", "2": "text"}, "columns": {"1": "id", "2": "email"}}, "16391": {"name": "public.note", "types": {"1": "integer", "2": "integer"}, "columns": {"1": "id", "2": "person"}}}, "database": "7721716129813918804:16402"}', 0, NULL);
INSERT INTO p2e2.purges OVERRIDING SYSTEM VALUE VALUES ('7610a740-a830-402d-80e6-1d872d0ab15e', 1, 'rewrite', 'done', 'http', 'http', 'token', '2026-12-21 11:22:18.863213+00', '2026-12-21 11:22:18.895291+00', '2026-12-21 11:22:20.028624+00', NULL, 1, '{16384}', '{"purged": [{"by": "analyze", "relation": "public.person"}, {"by": "vacuum_full", "relation": "public.person"}, {"by": "vacuum_full", "relation": "pg_catalog.pg_statistic"}, {"by": "vacuum_full", "relation": "pg_catalog.pg_statistic_ext_data"}], "through": 1, "passed_over": []}');
INSERT INTO p2e2.receipts VALUES (1, 'ea91c75e-a85e-41c8-bf28-280357b418ff', '{"format":1,"request_id":"ea91c75e-a85e-41c8-bf28-280357b418ff","state":"done","source":"http","requested_by":"http","signed_in_as":"token","requested_at":"2026-12-21T11:22:18.75275Z","finished_at":"2026-12-21T11:22:18.785184577Z","rules_digest":"a6f054c20d835fe6774a822a5b2c8e8ecb2f4529218898a38de35bda246106ac","position":{"epoch":1,"position":23042887},"targets":[{"table":"public.person","key":["1"],"row":true}],"steps":[{"table":"public.person","key":["1"],"column":null,"action":"delete_row","because":null}]}', '0000000000000000000000000000000000000000000000000000000000000000', '1cd2fc10c08a2abe461507c22226b11572f5666119bbcb8b1912d357a2e8605b');
INSERT INTO p2e2.receipts VALUES (2, '7610a740-a830-402d-80e6-1d872d0ab15e', '{"format":1,"request_id":"7610a740-a830-402d-80e6-1d872d0ab15e","state":"done","source":"purge","requested_by":"http","signed_in_as":"token","requested_at":"2026-12-21T11:22:18.863213Z","finished_at":"2026-12-21T11:22:20.028624Z","rules_digest":"a6f054c20d835fe6774a822a5b2c8e8ecb2f4529218898a38de35bda246106ac","position":{"epoch":1,"position":23382352},"targets":[],"steps":[],"purge":{"level":"rewrite","through":1,"purged":[{"relation":"public.person","by":"analyze"},{"relation":"public.person","by":"vacuum_full"},{"relation":"pg_catalog.pg_statistic","by":"vacuum_full"},{"relation":"pg_catalog.pg_statistic_ext_data","by":"vacuum_full"}],"passed_over":[]}}', '1cd2fc10c08a2abe461507c22226b11572f5666119bbcb8b1912d357a2e8605b', 'b25960ae6173cc4b6b1029d2f6e72f74bfefc6ffb73b00c2763e970b00c8e870');
INSERT INTO p2e2.receipts VALUES (3, 'a0191898-a2dd-41a1-8c24-9a8da7d4b4d4', '{"format":1,"request_id":"a0191898-a2dd-41a1-8c24-9a8da7d4b4d4","state":"done","source":"http","requested_by":"http","signed_in_as":"token","requested_at":"2026-12-21T11:22:20.213293Z","finished_at":"2026-12-21T11:22:20.447321016Z","rules_digest":"a6f054c20d835fe6774a822a5b2c8e8ecb2f4529218898a38de35bda246106ac","position":{"epoch":1,"position":23388304},"targets":[{"table":"public.person","key":["2"],"row":true}],"steps":[{"table":"public.person","key":["2"],"column":null,"action":"delete_row","because":null}]}', 'b25960ae6173cc4b6b1029d2f6e72f74bfefc6ffb73b00c2763e970b00c8e870', '36b3801be534f6c33c801feaf88281b3956200ed562c9bed9ffea06d05312af9');
INSERT INTO p2e2.requests OVERRIDING SYSTEM VALUE VALUES ('ea91c75e-a85e-41c8-bf28-280357b418ff', 1, 'done', 'http', 'http', '[{"key": ["1"], "row": true, "table": "public.person"}]', NULL, NULL, false, NULL, NULL, true, '2026-12-21 11:22:18.75275+00', 1, 23044048, '2026-12-21 11:22:18.75275+00', '2026-12-21 11:22:18.75275+00', 1, NULL, '2026-12-21 11:22:18.793811+00', NULL, '{"cost": 2, "work": {"requests": 1, "cells_read": 2, "model_size": 2, "cells_instantiated": 0}, "older": 0, "state": "done", "steps": [{"key": ["1"], "table": "public.person", "action": "delete_row", "column": null, "because": null}], "digest": "f07eab0fda0e79c6", "solver": "hypergraph", "optimal": true, "milliseconds": {"check": 0.096, "model": 0.125, "solve": 0.294, "instantiate": 13.754}}', '[]', false, NULL, NULL, NULL, NULL, NULL, false, NULL, '{16384}', 23044048, 'token', false, NULL, NULL, NULL, NULL, NULL);
INSERT INTO p2e2.requests OVERRIDING SYSTEM VALUE VALUES ('a0191898-a2dd-41a1-8c24-9a8da7d4b4d4', 2, 'done', 'http', 'http', '[{"key": ["2"], "row": true, "table": "public.person"}]', NULL, NULL, false, NULL, NULL, true, '2026-12-21 11:22:20.213293+00', 1, 23385304, '2026-12-21 11:22:20.205711+00', '2026-12-21 11:22:20.205711+00', 1, NULL, '2026-12-21 11:22:20.451862+00', NULL, '{"cost": 2, "work": {"requests": 1, "cells_read": 2, "model_size": 2, "cells_instantiated": 0}, "older": 0, "state": "done", "steps": [{"key": ["2"], "table": "public.person", "action": "delete_row", "column": null, "because": null}], "digest": "2b71bbf85f6ef4da", "solver": "hypergraph", "optimal": true, "milliseconds": {"check": 0.134, "model": 0.088, "solve": 0.36, "instantiate": 7.379}}', '[]', false, NULL, '{"home": 16426, "names": [{"oid": 16384, "table": "public.person", "column": null, "number": null}]}', NULL, NULL, NULL, false, NULL, '{16384}', 23390200, 'token', false, NULL, NULL, NULL, NULL, NULL);
INSERT INTO p2e2.requests OVERRIDING SYSTEM VALUE VALUES ('9e4e8ec7-cbd7-4b2c-ab9e-f1f2e673075e', 3, 'pending', 'http', 'http', '[{"key": ["3"], "row": true, "table": "public.person"}]', NULL, NULL, false, NULL, NULL, true, '2026-12-21 11:22:20.51168+00', 1, 23391648, '2026-12-21 11:22:20.510464+00', '2026-12-21 11:22:20.510464+00', 0, NULL, NULL, 'waiting for approval: its plan has 3 steps, and approve_above is 2', '{"cost": 6, "work": {"requests": 1, "cells_read": 6, "model_size": 6, "cells_instantiated": 0}, "older": 0, "state": "planned", "steps": [{"key": ["3"], "table": "public.person", "action": "delete_row", "column": null, "because": null}, {"key": ["1"], "table": "public.note", "action": "delete_row", "column": null, "because": {"key": ["3"], "rule": "note_person_fkey", "table": "public.person", "column": null}}, {"key": ["2"], "table": "public.note", "action": "delete_row", "column": null, "because": {"key": ["3"], "rule": "note_person_fkey", "table": "public.person", "column": null}}], "digest": "693fdf8b7252b7ca", "solver": "hypergraph", "optimal": true, "milliseconds": {"check": 0.104, "model": 0.058, "solve": 0.291, "instantiate": 10.67}}', '[]', false, NULL, '{"home": 16426, "names": [{"oid": 16384, "table": "public.person", "column": null, "number": null}]}', NULL, NULL, NULL, false, NULL, NULL, NULL, 'token', true, 3, '{public.note,public.person}', NULL, NULL, NULL);
INSERT INTO p2e2.residue VALUES (16384, 'public.person', 16552, '{}', '{}', '{}', 1, 3, '2026-12-21 11:22:18.753586+00', '2026-12-21 11:22:20.44824+00', '2026-12-21 11:22:20.409865+00', '2026-12-21 11:22:20.409865+00', 1, 1, 1, 0, 23383448, 1, 23383448, true, 33554432, NULL);
INSERT INTO p2e2.tables VALUES ('public', 'person', true, '{id}', '{23}', '{id}', '{id,email}', '{}');
INSERT INTO public.note VALUES (1, 3);
INSERT INTO public.note VALUES (2, 3);
INSERT INTO public.person VALUES (3, 'p3@example.org');
INSERT INTO public.person VALUES (4, 'p4@example.org');
INSERT INTO public.person VALUES (5, 'p5@example.org');
SELECT pg_catalog.setval('p2e2.event_seq', 2, true);
SELECT pg_catalog.setval('p2e2.purges_seq_seq', 1, true);
SELECT pg_catalog.setval('p2e2.renames_seq_seq', 1, false);
SELECT pg_catalog.setval('p2e2.requests_seq_seq', 3, true);
ALTER TABLE ONLY p2e2.event_keys
    ADD CONSTRAINT event_keys_pkey PRIMARY KEY (seq);
ALTER TABLE ONLY p2e2.event_runs
    ADD CONSTRAINT event_runs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY p2e2.held_rows
    ADD CONSTRAINT held_rows_pkey PRIMARY KEY (hold, table_name, key);
ALTER TABLE ONLY p2e2.holds
    ADD CONSTRAINT holds_pkey PRIMARY KEY (id);
ALTER TABLE ONLY p2e2.members
    ADD CONSTRAINT members_pkey PRIMARY KEY (name);
ALTER TABLE ONLY p2e2.meta
    ADD CONSTRAINT meta_pkey PRIMARY KEY (single);
ALTER TABLE ONLY p2e2.purges
    ADD CONSTRAINT purges_pkey PRIMARY KEY (id);
ALTER TABLE ONLY p2e2.purges
    ADD CONSTRAINT purges_seq_key UNIQUE (seq);
ALTER TABLE ONLY p2e2.receipts
    ADD CONSTRAINT receipts_pkey PRIMARY KEY (seq);
ALTER TABLE ONLY p2e2.receipts
    ADD CONSTRAINT receipts_request_id_key UNIQUE (request_id);
ALTER TABLE ONLY p2e2.renames
    ADD CONSTRAINT renames_pkey PRIMARY KEY (seq);
ALTER TABLE ONLY p2e2.requests
    ADD CONSTRAINT requests_idempotency_key_key UNIQUE (idempotency_key);
ALTER TABLE ONLY p2e2.requests
    ADD CONSTRAINT requests_pkey PRIMARY KEY (id);
ALTER TABLE ONLY p2e2.requests
    ADD CONSTRAINT requests_seq_key UNIQUE (seq);
ALTER TABLE ONLY p2e2.residue
    ADD CONSTRAINT residue_pkey PRIMARY KEY (relation);
ALTER TABLE ONLY p2e2.tables
    ADD CONSTRAINT tables_pkey PRIMARY KEY (schema_name, table_name);
ALTER TABLE ONLY p2e2.views
    ADD CONSTRAINT views_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.note
    ADD CONSTRAINT note_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.person
    ADD CONSTRAINT person_pkey PRIMARY KEY (id);
CREATE INDEX holds_created_at_idx ON p2e2.holds USING btree (created_at) WHERE (released_at IS NULL);
CREATE INDEX purges_seq_idx ON p2e2.purges USING btree (seq) WHERE (state = 'pending'::text);
CREATE INDEX purges_through_idx ON p2e2.purges USING btree (through);
CREATE INDEX requests_finished_at_idx ON p2e2.requests USING btree (finished_at) WHERE (state = ANY (ARRAY['done'::text, 'not_found'::text, 'cancelled'::text]));
CREATE INDEX requests_follows_idx ON p2e2.requests USING btree (follows) WHERE (follows IS NOT NULL);
CREATE INDEX requests_not_before_idx ON p2e2.requests USING btree (not_before) WHERE ((state = 'pending'::text) AND is_deferred);
CREATE INDEX requests_retry_at_idx ON p2e2.requests USING btree (retry_at) WHERE (retry_at IS NOT NULL);
CREATE INDEX requests_seq_idx ON p2e2.requests USING btree (seq) WHERE ((state = 'pending'::text) AND (NOT is_deferred));
CREATE INDEX requests_seq_idx1 ON p2e2.requests USING btree (seq) WHERE ((noted IS NULL) AND (state = ANY (ARRAY['pending'::text, 'blocked'::text, 'failed'::text])) AND (source = ANY (ARRAY['http'::text, 'sql'::text, 'kafka'::text])));
CREATE INDEX requests_state_seq_idx ON p2e2.requests USING btree (state, seq);
CREATE INDEX requests_targets_idx ON p2e2.requests USING hash (targets) WHERE ((source = 'retention'::text) AND (state = ANY (ARRAY['pending'::text, 'blocked'::text, 'failed'::text])));
CREATE INDEX requests_targets_idx1 ON p2e2.requests USING hash (targets) WHERE ((state = 'pending'::text) AND is_deferred);
CREATE INDEX requests_urgent_deadline_idx ON p2e2.requests USING btree (urgent, deadline) WHERE ((state = 'pending'::text) AND (NOT is_deferred));
ALTER TABLE ONLY p2e2.held_rows
    ADD CONSTRAINT held_rows_hold_fkey FOREIGN KEY (hold) REFERENCES p2e2.holds(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.note
    ADD CONSTRAINT note_person_fkey FOREIGN KEY (person) REFERENCES public.person(id) ON DELETE CASCADE;
REVOKE ALL ON FUNCTION p2e2.append_events(runs jsonb, places integer[], keys text[]) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.enqueue(source text, requested_by text, targets jsonb, pins jsonb, options jsonb) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.erase(table_name text, key text[], column_name text) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.erase_row(table_name text, key text[]) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.erase_with(table_name text, key text[], column_name text, history boolean) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.file_target(table_name text, key text[], column_name text, history boolean) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.fits(value text, sample anyelement) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.is_in_progress(id bigint) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.origins(targets jsonb) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.printed(value anyelement) FROM PUBLIC;
