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
        RAISE 'the limit of % pending requests is reached; wait, or raise [erasure] max_pending', settings.max_pending
            USING ERRCODE = 'program_limit_exceeded';
    END IF;
    INSERT INTO p2e2.requests (source, requested_by, targets, solver, ignore_age, history, plan_digest, idempotency_key,
                               urgent, filed_epoch, not_before, deadline, missing, filer_wrote, origins)
    VALUES (source, requested_by, targets, options->>'solver', coalesce((options->>'ignore_age')::boolean, false),
            (options->>'history')::boolean, options->>'plan_digest', options->>'idempotency_key', skips_grace OR settings.grace = '0', settings.epoch,
            start, CASE WHEN skips_grace THEN start ELSE start + settings.grace END,
            options->'missing', coalesce((options->>'filer_wrote')::boolean, false), p2e2.origins(targets))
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
        jsonb_strip_nulls(jsonb_build_object('filer_wrote', filer_wrote, 'history', history,
            'missing', CASE WHEN locator IS NOT NULL THEN '[]'
                            WHEN NOT row_security_active(relation) THEN jsonb_build_array(target || '{"place": 0}') END)));
END $_$;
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
    CONSTRAINT holds_scope_check CHECK ((scope = ANY (ARRAY['cell'::text, 'row'::text, 'subject'::text])))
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
CREATE TABLE public.visit (
    id integer NOT NULL,
    at timestamp with time zone,
    ip text
);
INSERT INTO p2e2.event_keys VALUES (1, 1, '4');
INSERT INTO p2e2.event_keys VALUES (2, 2, '1');
INSERT INTO p2e2.event_keys VALUES (3, 2, '2');
INSERT INTO p2e2.event_keys VALUES (4, 2, '3');
INSERT INTO p2e2.event_runs VALUES (1, 1, 'erased', '18277ad1-3f71-49a5-b6b6-4b45792a3089', '{"table": "public.visit", "action": "null", "column": "ip"}', true, '2026-12-21 07:58:52.025763+00');
INSERT INTO p2e2.event_runs VALUES (2, 4, 'erased', '76ec4ceb-3ffa-4c0f-9c32-d09cc79eecf8', '{"table": "public.visit", "action": "delete_row", "column": null}', true, '2026-12-21 07:58:52.500328+00');
INSERT INTO p2e2.meta VALUES (true, 3, '5b800282-c1f4-43ff-aa02-23d2b8d0c572', 'e47758f2-17e7-4fbd-86cd-73301faa2836', 1, 1, NULL, '00:00:00', 100000, 0, '{"tables": {"16384": {"name": "public.visit", "types": {"1": "integer", "2": "timestamp with time zone", "3": "text"}, "columns": {"1": "id", "2": "at", "3": "ip"}}}, "database": "7721663704692054405:16392"}', 1, '6cb798c78d619aca6e103b6e210e505d7e10bf230433dd0eed5cb9bf8324e49a');
INSERT INTO p2e2.receipts VALUES (2, '76ec4ceb-3ffa-4c0f-9c32-d09cc79eecf8', '{"format":2,"request_id":"76ec4ceb-3ffa-4c0f-9c32-d09cc79eecf8","state":"done","source":"retention","requested_by":"retention","requested_at":"2026-12-21T07:58:52.499373Z","finished_at":"2026-12-21T07:58:52.540077812Z","rules_digest":"c31cea4991834c640ce6d04ffa20644291cc4a7255aa83d56166e8748be908a0","position":{"epoch":1,"position":22820959},"runs":[{"step":{"table":"public.visit","key":[],"column":null,"action":"delete_row","because":null},"keys":[["1"],["2"],["3"]]}]}', '6cb798c78d619aca6e103b6e210e505d7e10bf230433dd0eed5cb9bf8324e49a', 'e6b68233816cb7c7615b487a59bf3137262a7c6a5088893c036c15cb9d91c4c8');
INSERT INTO p2e2.requests OVERRIDING SYSTEM VALUE VALUES ('76ec4ceb-3ffa-4c0f-9c32-d09cc79eecf8', 2, 'done', 'retention', 'retention', '[{"key": ["1"], "row": true, "table": "public.visit"}, {"key": ["2"], "row": true, "table": "public.visit"}, {"key": ["3"], "row": true, "table": "public.visit"}]', NULL, NULL, false, NULL, NULL, true, '2026-12-21 07:58:52.499373+00', 1, 22822280, '2026-12-21 07:58:52.499373+00', '2011-01-01 00:00:00.001+00', 1, NULL, '2026-12-21 07:58:52.550123+00', NULL, '{"cost": 9, "work": {"requests": 1, "cells_read": 9, "model_size": 9, "cells_instantiated": 0}, "older": 0, "state": "done", "steps": [], "digest": "1b7cc50313f62d2d", "solver": "hypergraph", "optimal": true, "milliseconds": {"check": 0.122, "model": 0.06, "solve": 0.274, "instantiate": 2.071}}', NULL, false, NULL, NULL, NULL, NULL, NULL, false, '[]');
INSERT INTO p2e2.tables VALUES ('public', 'visit', true, '{id}', '{23}', '{id}', '{id,at,ip}', '{}');
INSERT INTO public.visit VALUES (5, '2026-01-01 00:00:00+00', 'ip5');
INSERT INTO public.visit VALUES (4, '2026-01-01 00:00:00+00', NULL);
SELECT pg_catalog.setval('p2e2.event_seq', 4, true);
SELECT pg_catalog.setval('p2e2.renames_seq_seq', 1, false);
SELECT pg_catalog.setval('p2e2.requests_seq_seq', 2, true);
ALTER TABLE ONLY p2e2.event_keys
    ADD CONSTRAINT event_keys_pkey PRIMARY KEY (seq);
ALTER TABLE ONLY p2e2.event_runs
    ADD CONSTRAINT event_runs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY p2e2.held_rows
    ADD CONSTRAINT held_rows_pkey PRIMARY KEY (hold, table_name, key);
ALTER TABLE ONLY p2e2.holds
    ADD CONSTRAINT holds_pkey PRIMARY KEY (id);
ALTER TABLE ONLY p2e2.meta
    ADD CONSTRAINT meta_pkey PRIMARY KEY (single);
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
ALTER TABLE ONLY p2e2.tables
    ADD CONSTRAINT tables_pkey PRIMARY KEY (schema_name, table_name);
ALTER TABLE ONLY p2e2.views
    ADD CONSTRAINT views_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.visit
    ADD CONSTRAINT visit_pkey PRIMARY KEY (id);
CREATE INDEX holds_created_at_idx ON p2e2.holds USING btree (created_at) WHERE (released_at IS NULL);
CREATE INDEX requests_finished_at_idx ON p2e2.requests USING btree (finished_at) WHERE (state = ANY (ARRAY['done'::text, 'not_found'::text, 'cancelled'::text]));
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
REVOKE ALL ON FUNCTION p2e2.append_events(runs jsonb, places integer[], keys text[]) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.enqueue(source text, requested_by text, targets jsonb, pins jsonb, options jsonb) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.erase(table_name text, key text[], column_name text) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.erase_row(table_name text, key text[]) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.erase_with(table_name text, key text[], column_name text, history boolean) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.file_target(table_name text, key text[], column_name text, history boolean) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.is_in_progress(id bigint) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.origins(targets jsonb) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.printed(value anyelement) FROM PUBLIC;
