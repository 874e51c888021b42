-- The functions of the newest format. Replacing one keeps the privileges that were granted on it.

-- A value as the daemon's connections print it, whatever the caller's settings.
CREATE OR REPLACE FUNCTION p2e2.printed(value anyelement) RETURNS text
LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp
SET DateStyle = 'ISO, MDY' SET IntervalStyle = 'postgres' SET TimeZone = 'UTC'
SET extra_float_digits = 3 SET bytea_output = 'hex' SET lc_monetary = 'C'
AS 'SELECT concat(value)';

-- Whether the transaction with this id is still running. One that has yet to begin is not.
CREATE OR REPLACE FUNCTION p2e2.is_in_progress(id int8) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN coalesce(pg_xact_status(id::text::xid8) = 'in progress', false);
EXCEPTION WHEN invalid_parameter_value THEN
    RETURN false;
END $$;

-- Whether the type of `sample` can read this text.
CREATE OR REPLACE FUNCTION p2e2.fits(value text, sample anyelement) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    sample := value;
    RETURN true;
EXCEPTION WHEN data_exception THEN
    RETURN false;
END $$;

-- What the names in these targets mean now. OIDs do not outlast a dump, which `home` shows.
CREATE OR REPLACE FUNCTION p2e2.origins(targets jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT jsonb_build_object('home', 'p2e2.requests'::regclass::oid::int8, 'names', coalesce(jsonb_agg(jsonb_build_object(
            'table', named.table, 'column', named.column, 'oid', relation::int8,
            'number', (SELECT attnum FROM pg_attribute WHERE attrelid = relation AND attname = (parse_ident(named.column))[1]))), '[]'))
        FROM (SELECT DISTINCT * FROM jsonb_to_recordset(targets) target("table" text, "column" text)) named,
        LATERAL (SELECT to_regclass(named.table)::oid) found(relation) WHERE relation IS NOT NULL);
END $$;

-- Files one request. `pins` lists the named rows as [table OID, locator]: sent through the log,
-- it lets the index note their stamps at exactly this point.
CREATE OR REPLACE FUNCTION p2e2.enqueue(source text, requested_by text, targets jsonb, pins jsonb, options jsonb)
RETURNS uuid LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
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

CREATE OR REPLACE FUNCTION p2e2.file_target(table_name text, key text[], column_name text, history boolean) RETURNS uuid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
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
END $$;

CREATE OR REPLACE FUNCTION p2e2.erase(table_name text, key text[], column_name text) RETURNS uuid
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF column_name IS NULL THEN
        RAISE 'name a column, or use p2e2.erase_row for the whole row' USING ERRCODE = 'null_value_not_allowed';
    END IF;
    RETURN p2e2.file_target(table_name, key, column_name, NULL);
END $$;

CREATE OR REPLACE FUNCTION p2e2.erase_row(table_name text, key text[]) RETURNS uuid
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS 'SELECT p2e2.file_target(table_name, key, NULL, NULL)';

-- Not an overload of the two above, which would break every GRANT that names them without arguments.
CREATE OR REPLACE FUNCTION p2e2.erase_with(table_name text, key text[], column_name text DEFAULT NULL, history boolean DEFAULT NULL)
RETURNS uuid LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS 'SELECT p2e2.file_target(table_name, key, column_name, history)';

-- Adds events. Each has a place in `runs`, from 0, and a key as p2e2.event_keys has it.
CREATE OR REPLACE FUNCTION p2e2.append_events(runs jsonb, places int[], keys text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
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

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA p2e2 FROM PUBLIC;
