-- Everything that the catalog says of the tables in $1, in that order.
WITH unique_index AS NOT MATERIALIZED (
    SELECT i.indrelid, i.indisprimary, i.indisreplident, i.indimmediate,
           ARRAY(SELECT a.attname::text
                 FROM unnest(i.indkey::int2[]) WITH ORDINALITY k(attnum, n)
                 JOIN pg_attribute a ON (a.attrelid, a.attnum) = (i.indrelid, k.attnum)
                 WHERE k.n <= i.indnkeyatts ORDER BY k.n) AS columns
    FROM pg_index i
    WHERE i.indisunique AND i.indisvalid AND i.indpred IS NULL AND i.indexprs IS NULL
)
SELECT c.oid, n.nspname::text, c.relname::text, format('%I.%I', n.nspname, c.relname) AS display,
       json_build_object(
           'kind', c.relkind,
           'unlogged', (SELECT min(format('%I.%I', s.nspname, p.relname))
                        FROM pg_class p JOIN pg_namespace s ON s.oid = p.relnamespace
                        WHERE p.oid = ANY(family.oids) AND p.relpersistence <> 'p' AND p.relkind = 'r'),
           'root', CASE WHEN c.relispartition THEN pg_partition_root(c.oid)::text END,
           'has_heirs', c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid),
           'file', c.relfilenode::int8,
           'partitions', ARRAY(
               SELECT json_build_object('oid', p.oid::int8, 'schema', s.nspname, 'name', p.relname,
                                        'attached', h.xmin::text, 'file', p.relfilenode::int8)
               FROM pg_class p JOIN pg_namespace s ON s.oid = p.relnamespace JOIN pg_inherits h ON h.inhrelid = p.oid
               WHERE p.oid = ANY(family.oids) AND p.relkind <> 'p' ORDER BY p.oid),
           'parents', ARRAY(
               WITH RECURSIVE up(oid) AS (SELECT c.oid UNION SELECT inhparent FROM up JOIN pg_inherits ON inhrelid = up.oid)
               SELECT oid::int8 FROM (TABLE up UNION SELECT partrelid FROM pg_partitioned_table WHERE partrelid = ANY(family.oids)) sampling
               WHERE oid <> c.oid ORDER BY 1),
           'partition_key', ARRAY(
               SELECT DISTINCT a.attname FROM pg_partitioned_table p
               JOIN pg_attribute a ON a.attrelid = p.partrelid AND a.attnum = ANY(p.partattrs)
               WHERE p.partrelid = ANY(family.oids)),
           'primary_key', coalesce((SELECT columns FROM unique_index WHERE indrelid = c.oid AND indisprimary), '{}'),
           'unique_keys', ARRAY(SELECT to_json(columns) FROM unique_index WHERE indrelid = c.oid ORDER BY columns),
           'deferrable_keys', ARRAY(SELECT to_json(columns) FROM unique_index WHERE indrelid = c.oid AND NOT indimmediate ORDER BY columns),
           'constraints', (
               SELECT coalesce(json_object_agg(name, columns), '{}') FROM (
                   SELECT name, array_agg(attname ORDER BY attnum) AS columns
                   FROM pg_depend d JOIN pg_attribute ON (attrelid, attnum) = (c.oid, d.refobjsubid),
                        coalesce((SELECT conname FROM pg_constraint WHERE (tableoid, oid) = (d.classid, d.objid) AND conrelid = c.oid),
                                 (SELECT relname FROM pg_class WHERE (tableoid, oid) = (d.classid, d.objid) AND relkind IN ('i', 'I'))) name
                   WHERE (d.refclassid, d.refobjid) = ('pg_class'::regclass, c.oid) AND name IS NOT NULL GROUP BY name) named),
           'has_virtual_column', EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v' AND NOT attisdropped),
           'identities', ARRAY(
               SELECT json_build_object('table', p.oid::regclass::text, 'columns', CASE WHEN p.relreplident <> 'f' THEN coalesce(
                   (SELECT columns FROM unique_index
                    WHERE indrelid = p.oid AND indimmediate
                      AND CASE p.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END),
                   '{}') END)
               FROM pg_class p WHERE p.oid = ANY(family.oids) ORDER BY p.oid <> c.oid, p.oid),
           'may_select', has_table_privilege(c.oid, 'SELECT'),
           'may_update', has_any_column_privilege(c.oid, 'UPDATE'),
           'may_delete', has_table_privilege(c.oid, 'DELETE'),
           'hides_rows', row_security_active(c.oid),
           'triggers', ARRAY(
               -- Bits 8 and 16 of tgtype are DELETE and UPDATE. An update can move a row to another
               -- partition, which fires the triggers of an insert and a delete.
               SELECT DISTINCT jsonb_build_object(
                   'name', 'trigger ' || quote_ident(tgname), 'function', proname, 'source', prosrc,
                   'on_delete', tgtype & 8 <> 0, 'on_update', tgtype & 16 <> 0 OR c.relkind = 'p')
               FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid
               WHERE tgrelid = ANY(family.oids) AND NOT tgisinternal AND tgenabled <> 'D'
               UNION
               SELECT jsonb_build_object(
                   'name', 'rewrite rule ' || quote_ident(rulename), 'function', '', 'source', '',
                   'on_delete', ev_type = '4', 'on_update', ev_type = '2')
               FROM pg_rewrite WHERE ev_class = c.oid ORDER BY 1)) AS facts,
       (SELECT coalesce(json_agg(json_build_object(
                   'number', a.attnum,
                   'name', a.attname,
                   'display', quote_ident(a.attname),
                   'type_oid', a.atttypid::int8,
                   'type_modifier', a.atttypmod,
                   'type_name', format_type(a.atttypid, a.atttypmod),
                   'base_oid', base.oid::int8,
                   'base_modifier', base.modifier,
                   'base_type', format_type(base.oid, -1),
                   'category', base.typcategory,
                   'not_null', a.attnotnull OR base.not_null,
                   'hidden_equality', (
                       SELECT min(oprnamespace::regnamespace::text) FROM pg_operator o
                       WHERE base.oid >= 16384 AND oprname = '=' AND (oprleft, oprright) = (base.oid, base.oid)
                         AND EXISTS (SELECT FROM pg_amop WHERE amopopr = o.oid) AND NOT pg_operator_is_visible(o.oid)),
                   'revision', a.xmin::text,
                   'labels', ARRAY(SELECT e.oid || ':' || e.xmin FROM pg_enum e
                                   WHERE e.enumtypid IN (base.oid, base.typelem) ORDER BY e.oid),
                   'default', CASE WHEN a.attidentity <> '' THEN 'nextval()' WHEN a.attgenerated = '' THEN (
                       SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE (adrelid, adnum) = (c.oid, a.attnum)) END,
                   'generation', CASE WHEN a.attgenerated <> '' THEN (
                       SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE (adrelid, adnum) = (c.oid, a.attnum)) END,
                   'generated_from', CASE WHEN a.attgenerated <> '' THEN ARRAY(
                       SELECT input.attname FROM pg_attrdef d
                       JOIN pg_depend ON (classid, objid, refobjid) = ('pg_attrdef'::regclass, d.oid, c.oid)
                       JOIN pg_attribute input ON (input.attrelid, input.attnum) = (c.oid, refobjsubid)
                       WHERE (d.adrelid, d.adnum) = (c.oid, a.attnum) AND input.attnum <> a.attnum
                       ORDER BY input.attnum) END
               ) ORDER BY a.attnum), '[]')
        FROM pg_attribute a,
        LATERAL (
            WITH RECURSIVE under AS (
                SELECT oid, typbasetype, typcategory, typelem, typnotnull AS not_null,
                       greatest(a.atttypmod, typtypmod) AS modifier
                FROM pg_type WHERE oid = a.atttypid
                UNION ALL
                SELECT t.oid, t.typbasetype, t.typcategory, t.typelem, t.typnotnull OR under.not_null,
                       greatest(under.modifier, t.typtypmod)
                FROM under JOIN pg_type t ON t.oid = under.typbasetype)
            SELECT * FROM under WHERE typbasetype = 0) base
        WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped) AS columns,
       -- Such functions give NULL for a table that is dropped meanwhile. This one is last, to tell.
       pg_table_is_visible(c.oid) AS visible
FROM unnest($1::oid[]) WITH ORDINALITY wanted(oid, n)
JOIN pg_class c ON c.oid = wanted.oid
JOIN pg_namespace n ON n.oid = c.relnamespace,
LATERAL (
    -- Walks pg_inherits, because pg_partition_tree would lock every partition.
    WITH RECURSIVE member(oid) AS (
        SELECT c.oid UNION SELECT inhrelid FROM member JOIN pg_inherits ON inhparent = member.oid WHERE c.relkind = 'p')
    SELECT array_agg(oid) AS oids FROM member) family
ORDER BY wanted.n
