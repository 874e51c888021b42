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
    -- The span of their numbers is cheap to find, and mostly spares counting them.
    IF (SELECT max(seq) - min(seq) + 1 FROM p2e2.requests WHERE state = 'pending') >= settings.max_pending
       AND EXISTS (SELECT FROM p2e2.requests WHERE state = 'pending' OFFSET settings.max_pending - 1)
       AND NOT EXISTS (SELECT FROM p2e2.requests WHERE idempotency_key = options->>'idempotency_key') THEN
        RAISE 'the limit of % pending requests is reached; wait, or raise [erasure] max_pending', settings.max_pending
            USING ERRCODE = 'program_limit_exceeded';
    END IF;
    INSERT INTO p2e2.requests (source, requested_by, targets, solver, ignore_age, plan_digest, idempotency_key,
                               urgent, filed_epoch, not_before, deadline)
    VALUES (source, requested_by, targets, options->>'solver', coalesce((options->>'ignore_age')::boolean, false),
            options->>'plan_digest', options->>'idempotency_key', skips_grace OR settings.grace = '0', settings.epoch,
            start, CASE WHEN skips_grace THEN start ELSE start + settings.grace END)
    ON CONFLICT (idempotency_key) DO NOTHING
    RETURNING id INTO filed;
    IF filed IS NOT NULL THEN
        -- Debezium would copy the keys to a topic. It needs only to see a commit here.
        PERFORM pg_logical_emit_message(true, 'p2e2.filed',
            CASE WHEN settings.slot_name IS NULL THEN '' ELSE jsonb_build_array(filed, pins)::text END);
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
    RETURN p2e2.file_target(table_name, key, column_name);
END $$;
CREATE FUNCTION p2e2.erase_row(table_name text, key text[]) RETURNS uuid
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$SELECT p2e2.file_target(table_name, key, NULL)$$;
CREATE FUNCTION p2e2.file_target(table_name text, key text[], column_name text) RETURNS uuid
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
    EXECUTE format('SELECT ARRAY[%s] FROM %s WHERE (%s) = (%s)',
                   (SELECT string_agg(format('p2e2.printed(%I)', c), ', ') FROM unnest(known.locator_columns) c), relation,
                   (SELECT string_agg(quote_ident(c), ', ') FROM unnest(known.key_columns) c), array_to_string(casts, ', '))
        INTO locator USING key;
    RETURN p2e2.enqueue(
        'sql', coalesce(nullif(current_setting('role'), 'none'), session_user),
        jsonb_build_array(jsonb_build_object('table', relation, 'key', CASE WHEN known.locator_columns = known.key_columns
                                                                            THEN coalesce(locator, stored) ELSE stored END)
                          || CASE WHEN wanted IS NULL THEN '{"row": true}' ELSE jsonb_build_object('column', quote_ident(wanted[1])) END),
        CASE WHEN locator IS NULL THEN '[]' ELSE jsonb_build_array(jsonb_build_array(relation::regclass::oid::int8, locator)) END,
        '{}');
END $_$;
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
CREATE TABLE p2e2.events (
    seq bigint NOT NULL,
    kind text NOT NULL,
    request_id uuid,
    payload jsonb NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE p2e2.events ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME p2e2.events_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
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
    CONSTRAINT meta_single_check CHECK (single)
);
CREATE TABLE p2e2.receipts (
    seq bigint NOT NULL,
    request_id uuid NOT NULL,
    body text NOT NULL,
    previous text NOT NULL,
    hash text NOT NULL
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
CREATE TABLE public.devices (
    id integer NOT NULL,
    owner integer,
    location text,
    seen_at timestamp with time zone
);
CREATE TABLE public.person (
    id integer NOT NULL,
    name text,
    last_location text,
    last_seen timestamp with time zone,
    travelling boolean
);
CREATE TABLE public.posts (
    id integer NOT NULL,
    author integer,
    posted_at timestamp with time zone,
    likes integer,
    location text
);
CREATE TABLE public.statistics (
    person integer NOT NULL,
    total_likes bigint,
    frequent_location text
);
INSERT INTO p2e2.events OVERRIDING SYSTEM VALUE VALUES (1, 'erased', '51942487-4f69-45a7-a779-4c20756a229a', '{"key": ["4"], "table": "public.posts", "action": "null", "column": "likes"}', '2026-12-20 03:04:11.676592+00');
INSERT INTO p2e2.events OVERRIDING SYSTEM VALUE VALUES (2, 'rebuilt', '51942487-4f69-45a7-a779-4c20756a229a', '{"key": ["101"], "table": "public.statistics", "action": "rebuild", "column": "total_likes"}', '2026-12-20 03:04:11.676592+00');
INSERT INTO p2e2.events OVERRIDING SYSTEM VALUE VALUES (3, 'blocked', 'ba0b33f1-e0a2-447b-abfd-44ea6245fc85', '{"reason": "public.posts[3].likes is under legal hold f9cd1362-2eb3-41af-92ee-3ac435343ea4 (audit)"}', '2026-12-20 03:04:11.726245+00');
INSERT INTO p2e2.holds VALUES ('f9cd1362-2eb3-41af-92ee-3ac435343ea4', 'public.posts', 'public.posts', '{3}', 'row', NULL, 'audit', '2026-12-20 03:04:11.707071+00', 1, 31622152, NULL);
INSERT INTO p2e2.meta VALUES (true, 1, '8093d97a-5b03-420a-bb6a-76fa7364ea65', 'a5b2ce79-9c37-4d84-8ada-a7d0d01f43bd', 1, 1, 'p2e2_social', '00:00:00', 100000, 0);
INSERT INTO p2e2.receipts VALUES (1, '51942487-4f69-45a7-a779-4c20756a229a', '{"format":1,"request_id":"51942487-4f69-45a7-a779-4c20756a229a","state":"done","source":"http","requested_by":"ann","requested_at":"2026-12-20T03:04:11.671032Z","finished_at":"2026-12-20T03:04:11.685647862Z","rules_digest":"b24d7b2d1966a2278cda57452f371e5ed2c443c024b4ecd783deed1f128fc5e5","position":{"epoch":1,"position":31618440},"targets":[{"table":"public.posts","key":["4"],"column":"likes"}],"steps":[{"table":"public.posts","key":["4"],"column":"likes","action":"null","because":null},{"table":"public.statistics","key":["101"],"column":"total_likes","action":"rebuild","because":{"rule":"total-likes","table":"public.posts","key":["4"],"column":"likes"}}]}', '0000000000000000000000000000000000000000000000000000000000000000', '64797891cbd0566a1deadc253568f4f38d250e16ddd4b31b4da92b5111e82f3c');
INSERT INTO p2e2.requests OVERRIDING SYSTEM VALUE VALUES ('51942487-4f69-45a7-a779-4c20756a229a', 1, 'done', 'http', 'ann', '[{"key": ["4"], "table": "public.posts", "column": "likes"}]', NULL, NULL, false, NULL, NULL, true, '2026-12-20 03:04:11.671032+00', 1, 31617096, '2026-12-20 03:04:11.669349+00', '2026-12-20 03:04:11.669349+00', 1, NULL, '2026-12-20 03:04:11.687928+00', NULL, '{"cost": 2, "work": {"requests": 1, "cells_read": 2, "model_size": 3, "cells_instantiated": 1}, "older": 0, "state": "done", "steps": [{"key": ["4"], "table": "public.posts", "action": "null", "column": "likes", "because": null}, {"key": ["101"], "table": "public.statistics", "action": "rebuild", "column": "total_likes", "because": {"key": ["4"], "rule": "total-likes", "table": "public.posts", "column": "likes"}}], "digest": "a10e4784732ca1e0", "solver": "hypergraph", "optimal": true, "milliseconds": {"check": 0.035, "model": 0.039, "solve": 0.129, "instantiate": 1.956}}');
INSERT INTO p2e2.requests OVERRIDING SYSTEM VALUE VALUES ('ba0b33f1-e0a2-447b-abfd-44ea6245fc85', 2, 'blocked', 'http', 'ann', '[{"key": ["3"], "table": "public.posts", "column": "likes"}]', NULL, NULL, false, NULL, NULL, true, '2026-12-20 03:04:11.721282+00', 1, 31622752, '2026-12-20 03:04:11.72076+00', '2026-12-20 03:04:11.72076+00', 1, NULL, NULL, 'public.posts[3].likes is under legal hold f9cd1362-2eb3-41af-92ee-3ac435343ea4 (audit)', '{"cost": null, "work": {"requests": 1, "cells_read": 1, "model_size": 0, "cells_instantiated": 0}, "chain": [{"key": ["3"], "rule": null, "table": "public.posts", "column": "likes"}], "older": 0, "state": "blocked", "steps": [], "reason": "public.posts[3].likes is under legal hold f9cd1362-2eb3-41af-92ee-3ac435343ea4 (audit)", "solver": null, "optimal": null, "milliseconds": {"check": 0.012, "model": 0.0, "solve": 0.119, "instantiate": 0.785}}');
INSERT INTO p2e2.requests OVERRIDING SYSTEM VALUE VALUES ('99e0abe9-3576-4a63-8f0d-bd4befed6666', 3, 'pending', 'http', 'ann', '[{"key": ["4"], "table": "public.posts", "column": "location"}]', NULL, NULL, false, NULL, NULL, true, '2026-12-20 03:04:11.744598+00', 1, 31625288, '2999-01-01 00:00:00+00', '2999-01-01 00:00:00+00', 0, NULL, NULL, NULL, NULL);
INSERT INTO p2e2.tables VALUES ('public', 'person', true, '{id}', '{23}', '{id}', '{id,name,last_location,last_seen}', '{travelling}');
INSERT INTO p2e2.tables VALUES ('public', 'statistics', true, '{person}', '{23}', '{person}', '{person}', '{total_likes,frequent_location}');
INSERT INTO p2e2.tables VALUES ('public', 'devices', true, '{id}', '{23}', '{id}', '{id,owner,location,seen_at}', '{}');
INSERT INTO p2e2.tables VALUES ('public', 'posts', true, '{id}', '{23}', '{id}', '{id,author,posted_at,likes,location}', '{}');
INSERT INTO public.devices VALUES (2, 102, 'NY', '2025-01-01 11:30:00+00');
INSERT INTO public.devices VALUES (1, 101, 'NY', '2025-01-01 12:00:00+00');
INSERT INTO public.person VALUES (102, 'Ann', 'NY', '2025-01-01 11:30:00+00', false);
INSERT INTO public.person VALUES (101, 'Bob', 'NY', '2025-01-01 14:00:00+00', true);
INSERT INTO public.posts VALUES (1, 101, '2025-01-01 10:00:00+00', 32, 'LA');
INSERT INTO public.posts VALUES (3, 102, '2025-01-01 11:00:00+00', 12, 'NY');
INSERT INTO public.posts VALUES (4, 101, '2025-01-01 14:00:00+00', NULL, 'NY');
INSERT INTO public.posts VALUES (20, 101, '2025-01-01 10:30:00+00', 28, 'LA');
INSERT INTO public.statistics VALUES (102, 12, 'NY');
INSERT INTO public.statistics VALUES (101, 60, 'LA');
SELECT pg_catalog.setval('p2e2.events_seq_seq', 3, true);
SELECT pg_catalog.setval('p2e2.requests_seq_seq', 3, true);
ALTER TABLE ONLY p2e2.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (seq);
ALTER TABLE ONLY p2e2.holds
    ADD CONSTRAINT holds_pkey PRIMARY KEY (id);
ALTER TABLE ONLY p2e2.meta
    ADD CONSTRAINT meta_pkey PRIMARY KEY (single);
ALTER TABLE ONLY p2e2.receipts
    ADD CONSTRAINT receipts_pkey PRIMARY KEY (seq);
ALTER TABLE ONLY p2e2.receipts
    ADD CONSTRAINT receipts_request_id_key UNIQUE (request_id);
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
ALTER TABLE ONLY public.devices
    ADD CONSTRAINT devices_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.person
    ADD CONSTRAINT person_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.posts
    ADD CONSTRAINT posts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.statistics
    ADD CONSTRAINT statistics_pkey PRIMARY KEY (person);
CREATE INDEX holds_created_at_idx ON p2e2.holds USING btree (created_at) WHERE (released_at IS NULL);
CREATE INDEX requests_retry_at_idx ON p2e2.requests USING btree (retry_at) WHERE (retry_at IS NOT NULL);
CREATE INDEX requests_state_seq_idx ON p2e2.requests USING btree (state, seq);
CREATE INDEX requests_targets_idx ON p2e2.requests USING hash (targets) WHERE ((source = 'retention'::text) AND (state = ANY (ARRAY['pending'::text, 'blocked'::text, 'failed'::text])));
CREATE INDEX requests_urgent_deadline_idx ON p2e2.requests USING btree (urgent, deadline) WHERE (state = 'pending'::text);
CREATE INDEX devices_owner_idx ON public.devices USING btree (owner);
CREATE INDEX posts_author_idx ON public.posts USING btree (author);
ALTER TABLE ONLY public.devices
    ADD CONSTRAINT devices_owner_fkey FOREIGN KEY (owner) REFERENCES public.person(id);
ALTER TABLE ONLY public.posts
    ADD CONSTRAINT posts_author_fkey FOREIGN KEY (author) REFERENCES public.person(id);
ALTER TABLE ONLY public.statistics
    ADD CONSTRAINT statistics_person_fkey FOREIGN KEY (person) REFERENCES public.person(id);
CREATE PUBLICATION p2e2_social WITH (publish = 'insert, update, delete, truncate', publish_via_partition_root = true);
ALTER PUBLICATION p2e2_social ADD TABLE ONLY public.devices;
ALTER PUBLICATION p2e2_social ADD TABLE ONLY public.person;
ALTER PUBLICATION p2e2_social ADD TABLE ONLY public.posts;
ALTER PUBLICATION p2e2_social ADD TABLE ONLY public.statistics;
REVOKE ALL ON FUNCTION p2e2.enqueue(source text, requested_by text, targets jsonb, pins jsonb, options jsonb) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.erase(table_name text, key text[], column_name text) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.erase_row(table_name text, key text[]) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.file_target(table_name text, key text[], column_name text) FROM PUBLIC;
REVOKE ALL ON FUNCTION p2e2.printed(value anyelement) FROM PUBLIC;
