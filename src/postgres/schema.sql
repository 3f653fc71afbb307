-- tower-output-cache: the log of changes that caches follow, format 1. PostgreSQL 13 or later.
-- It is one statement, which any role that may create a schema can run, and run again.
do $schema$ begin

perform pg_advisory_xact_lock(hashtext('output_cache schema'));

if to_regnamespace('output_cache') is null then
  create schema output_cache;
end if;

if to_regclass('output_cache.log') is null then
  -- For the functions. The tables stay their owner's.
  grant usage on schema output_cache to public;

  -- What each transaction has made outdated. NULL stands for everything. The array may have two dimensions.
  create table output_cache.log (xid xid8 not null default pg_current_xact_id(), tags text[]);
  create index on output_cache.log (xid);
  -- Or a publication of all tables would forbid trimming.
  alter table output_cache.log replica identity full;

  create table output_cache.watches (
    id integer generated always as identity primary key,
    relation regclass not null unique,
    schema_name name not null,
    table_name name not null,
    templates text[] not null,
    columns name[] not null
  );

  -- An epoch is a time in which no transaction id is used twice. A crash or a failover ends it, and
  -- empties this table because it is unlogged. A restored dump shows in `written_by`.
  create unlogged table output_cache.state (
    is_the_row boolean primary key default true check (is_the_row),
    epoch uuid not null default gen_random_uuid(),
    written_by xid8 not null default pg_current_xact_id(),
    -- The highest id that has been trimmed.
    trimmed xid8 not null default '0',
    -- Rows below `horizon` may be trimmed. `next_horizon` takes its place once that is old enough.
    horizon xid8 not null default '0',
    next_horizon xid8 not null default pg_snapshot_xmin(pg_current_snapshot()),
    next_horizon_at timestamptz not null default now()
  );
end if;

-- Writing ------------------------------------------------------------------------------------------

-- Each write runs this, so it names the schema of everything in place of setting a search path. It returns
-- a value because a trigger can call it more cheaply that way.
create or replace function output_cache.append(tags text[]) returns boolean
language plpgsql security definer as $$
begin
  if pg_catalog.cardinality(tags) operator(pg_catalog.>) 10000 then
    tags := null;
  elsif pg_catalog.cardinality(tags) operator(pg_catalog.=) 0 then
    return false;
  end if;
  insert into output_cache.log (tags) values (tags);
  return true;
end $$;

create or replace function output_cache.invalidate(variadic tags text[]) returns void
language sql as $$ select output_cache.append(coalesce(array_remove(tags, null), '{}')) $$;

create or replace function output_cache.invalidate_all() returns void
language sql as $$ select output_cache.append(null) $$;

-- The condition of a trigger for each row. PostgreSQL keeps a statement's triggers in memory until its
-- end, so past 10,000 rows in a transaction this invalidates everything, and fires no more of them.
create or replace function output_cache.has_room_for_row() returns boolean language plpgsql as $$
declare
  counted integer := coalesce(nullif(current_setting('output_cache.rows', true), ''), '0');
begin
  if counted > 10000 then
    return false;
  end if;
  counted := set_config('output_cache.rows', (counted + 1)::text, true);
  if counted > 10000 then
    perform output_cache.append(null);
  end if;
  return counted <= 10000;
end $$;

-- Watching -----------------------------------------------------------------------------------------

-- The column that a template means by `wanted`. As in SQL, the case matters only if it has to.
create or replace function output_cache.column_of(relation regclass, wanted text) returns name
language sql stable set search_path = pg_catalog, pg_temp as $$
  select attname from pg_attribute
  where attrelid = relation and attnum > 0 and not attisdropped
    and lower(attname) = lower(btrim(wanted, ' "') collate "C")
  order by attname = btrim(wanted, ' "') desc, attname = lower(attname) desc limit 1
$$;

-- A template as an expression on the row `source`, and the columns that it reads.
create or replace function output_cache.compile(
  relation regclass, template text, source text, out expression text, out columns name[]
) language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  piece text;
  column_name name;
  kind pg_type;
begin
  expression := '''''';
  columns := '{}';
  for piece in select (regexp_matches(template, '\{\{|\}\}|\{[^{}]+\}|[{}]|[^{}]+', 'g'))[1] loop
    if piece in ('{', '}') then
      raise invalid_parameter_value using message = format(
        'the tag %L has a stray brace; write {name} for a column, or double it', template);
    elsif piece in ('{{', '}}') or left(piece, 1) <> '{' then
      expression := format('%s || %L', expression, case when piece in ('{{', '}}') then left(piece, 1) else piece end);
      continue;
    end if;
    column_name := output_cache.column_of(relation, btrim(piece, '{}'));
    if column_name is null then
      raise undefined_column using message = format(
        'the tag %L needs the column %s, which %s lacks', template, piece, relation);
    end if;
    select t.* into kind from pg_attribute join pg_type t on t.oid = atttypid
    where attrelid = relation and attname = column_name;
    while kind.typtype = 'd' loop
      select * into kind from pg_type where oid = kind.typbasetype;
    end loop;
    if kind.typtype <> 'e' and kind.typname not in
      ('int2', 'int4', 'int8', 'text', 'varchar', 'bpchar', 'name', 'citext', 'uuid', 'bool') then
      raise datatype_mismatch using message = format(
        'the column %I of %s has the type %s, whose text may differ from a path''s; use an integer, text, a UUID, a boolean or an enum',
        column_name, relation, kind.oid::regtype);
    end if;
    -- A longer tag stands for everything anyway.
    expression := format('%s || coalesce(left(%s.%I::text collate "C", 1025), '''')', expression, source, column_name);
    columns := columns || column_name;
  end loop;
end $$;

-- A trigger for each statement misses the rows that come through a parent table, a partition or a subscription.
create or replace function output_cache.needs_row_trigger(relation regclass) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return (select relkind = 'p' from pg_class where oid = relation)
    or exists (select from pg_inherits where inhrelid = relation)
    or exists (select from pg_subscription_rel where srrelid = relation);
end $$;

-- The body of a table's trigger. If a migration has broken it, the write goes on, and invalidates everything.
create or replace function output_cache.trigger_body(relation regclass, templates text[]) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  before text;
  after text;
  gather text;
  retry text := '';
begin
  select format('array[%s]', string_agg((output_cache.compile(relation, template, 'old')).expression, ', ')),
         format('array[%s]', string_agg((output_cache.compile(relation, template, 'new')).expression, ', '))
  into before, after from unnest(templates) template;
  if output_cache.needs_row_trigger(relation) then
    gather := format($gather$
      if tg_op <> 'INSERT' then tags := %s; end if;
      if tg_op <> 'DELETE' then tags := tags || %s; end if;$gather$, before, after);
    -- A session keeps its plan for those lines, though a column's type has changed.
    retry := format($retry$when datatype_mismatch then
      execute 'select ' || case tg_op when 'DELETE' then %1$L when 'INSERT' then %2$L else %1$L || ' || ' || %2$L end
        || ' from (select ($1).*) old, (select ($2).*) new' into tags using coalesce(old, new), coalesce(new, old);
      $retry$, before, after);
  else
    before := format('select %s from old_rows old', before);
    after := format('select %s from new_rows new', after);
    -- Flattening the rows' tags and looking for repeats would slow every small write, so only a large one does.
    gather := format($gather$
      if tg_op = 'UPDATE' then tags := array(%1$s union all %2$s limit %3$s);
      elsif tg_op = 'INSERT' then tags := array(%2$s limit %3$s);
      else tags := array(%1$s limit %3$s);
      end if;
      if cardinality(tags) > 10000 then
        execute 'select array(select distinct unnest(of_row) from ('
          || case tg_op when 'DELETE' then %1$L when 'INSERT' then %2$L else %1$L || ' union all ' || %2$L end
          || ') changed (of_row) limit 10001)' into tags;
      end if;$gather$, before, after, 10000 / cardinality(templates) + 1);
  end if;
  return format($body$
    #variable_conflict use_column
    declare tags text[] := '{}'; is_logged boolean;
    begin
      begin %s
      exception %s when others then
        raise warning 'output_cache: this write to %% invalidates everything, since its tags failed: %%; call output_cache.watch again',
          tg_table_name, sqlerrm;
        tags := null;
      end;
      is_logged := output_cache.append(tags);
      return null;
    end$body$, gather, retry);
end $$;

-- Adds tags to those of a table, and drops any whose column has gone.
create or replace function output_cache.watch(relation regclass, variadic tags text[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
#variable_conflict use_variable
declare
  class pg_class := (select c from pg_class c where oid = relation);
  watch output_cache.watches;
  template text;
  templates text[] := '{}';
  columns name[] := '{}';
  is_by_row boolean := output_cache.needs_row_trigger(relation);
  event text;
  trigger_name name;
begin
  if class.relkind is null or class.relkind not in ('r', 'p') or class.relpersistence = 't'
    or class.relnamespace = 'output_cache'::regnamespace then
    raise wrong_object_type using message = format(
      '%s is no lasting table of the app''s, so no trigger sees its changes; watch the tables behind it', relation);
  elsif class.relkind = 'r' and exists (select from pg_inherits where inhparent = relation) then
    raise wrong_object_type using message = format(
      'tables inherit from %s, and don''t get its triggers; watch each of those, or use partitions', relation);
  elsif exists (select from pg_partition_tree(relation) join pg_class on oid = relid where relkind = 'f') then
    raise wrong_object_type using message = format(
      '%s has a foreign partition, whose changes no trigger sees; watch its other partitions', relation);
  elsif coalesce(cardinality(tags), 0) = 0 or exists (select from unnest(tags) tag where coalesce(tag, '') = '') then
    raise invalid_parameter_value using message = 'watch needs at least one tag, and none may be empty';
  end if;

  perform pg_advisory_xact_lock(hashtext('output_cache schema'));
  select * into watch from output_cache.watches w where w.relation = relation;
  for template in select distinct unnest(watch.templates || tags) order by 1 loop
    begin
      columns := columns || (output_cache.compile(relation, template, 'new')).columns;
      templates := templates || template;
    exception when undefined_column or datatype_mismatch then
      if template = any(tags) then raise; end if;
      raise notice 'output_cache: %, so that tag is dropped', sqlerrm;
    end;
  end loop;
  -- Any change here clears the caches, so a migration that runs again must make none.
  if (watch.templates, watch.columns, watch.table_name) is distinct from (templates, columns, class.relname) then
    insert into output_cache.watches as w (relation, schema_name, table_name, templates, columns)
    select relation, nspname, class.relname, templates, columns from pg_namespace where oid = class.relnamespace
    on conflict on constraint watches_relation_key do update set (schema_name, table_name, templates, columns)
      = (excluded.schema_name, excluded.table_name, excluded.templates, excluded.columns)
    returning w.* into watch;
  end if;

  execute format('create or replace function output_cache.%I() returns trigger language plpgsql as %L',
    'note_' || watch.id, output_cache.trigger_body(relation, templates));
  foreach event in array array['insert', 'update', 'delete', 'rows'] loop
    trigger_name := format('output_cache_%s_%s', watch.id, event);
    if not exists (select from pg_trigger where tgrelid = relation and tgname = trigger_name) then
      continue when (event = 'rows') <> is_by_row;
      execute format('create trigger %I after %s on %s %s execute function output_cache.%I()',
        trigger_name, case event when 'rows' then 'insert or update or delete' else event end, relation,
        case event
          when 'insert' then 'referencing new table as new_rows'
          when 'update' then 'referencing old table as old_rows new table as new_rows'
          when 'delete' then 'referencing old table as old_rows'
          else 'for each row when (output_cache.has_room_for_row())'
        end, 'note_' || watch.id);
    elsif (event = 'rows') <> is_by_row then
      execute format('drop trigger %I on %s', trigger_name, relation);
      continue;
    end if;
    -- Also under `session_replication_role = replica`, as bulk loads and subscriptions set it.
    if exists (select from pg_trigger where tgname = trigger_name and tgenabled <> 'A') then
      execute format('alter table %s enable always trigger %I', relation, trigger_name);
    end if;
  end loop;
end $$;

create or replace function output_cache.unwatch(relation regclass) returns void
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = warning as $$
declare
  watch_id integer;
begin
  for watch_id in
    delete from output_cache.watches w where w.relation = unwatch.relation or (w.schema_name, w.table_name)
      = (select nspname, relname from pg_class c join pg_namespace n on n.oid = relnamespace where c.oid = unwatch.relation)
    returning id
  loop
    execute format('drop function if exists output_cache.%I() cascade', 'note_' || watch_id);
  end loop;
end $$;

-- Following ----------------------------------------------------------------------------------------

-- Tags are made of rows, so the log is for roles that may read all those rows, or were granted it.
create or replace function output_cache.check_follower() returns void
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if pg_is_in_recovery() then
    raise object_not_in_prerequisite_state using
      message = 'this server is a standby; follow the primary, and give this one to `Postgres::replica`';
  elsif not has_table_privilege(session_user, 'output_cache.log', 'select') and exists (
    select from output_cache.watches join pg_class c on c.oid = relation
    where relrowsecurity or not has_table_privilege(session_user, c.oid, 'select')
  ) then
    raise insufficient_privilege using message = format(
      'this role may not read the changes; run: grant select on output_cache.log to %I', session_user);
  end if;
end $$;

-- What no trigger sees. The shape changes with a TRUNCATE, a rewrite, a new name, a column that is added, a
-- partition that comes or goes, a watched enum's labels, and a trigger that is off even for a moment.
-- Only catalogs are read, so it waits for no lock.
create or replace function output_cache.inspect() returns table (kind text, value text)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return query
  with recursive tree as (
    select w.id, w.xmin::text as version, w.relation::oid as relid from output_cache.watches w
    union all select id, i.xmin::text, inhrelid from tree join pg_inherits i on inhparent = relid
  ), tables as (
    select id, version, relid, relnamespace, relname, relfilenode, relnatts, triggers.* from tree join pg_class c on c.oid = relid, lateral (
      select string_agg(t.xmin::text, ' ' order by tgname) as trigger_versions,
        sum(case when tgtype & 1 = 1 then 3 when not output_cache.needs_row_trigger(relid) then 1 end)
          filter (where tgenabled = 'A') as events_covered
      from pg_trigger t where tgrelid = relid and starts_with(tgname, 'output_cache_' || id || '_')
    ) triggers
  )
  select 'shape', hashtextextended(coalesce(string_agg(
    concat_ws(' ', version, relid, relnamespace, relname, relfilenode, relnatts, trigger_versions), ',' order by id, relid
  ), '') || array(
    select e.xmin from output_cache.watches join pg_attribute on attrelid = relation and attname = any(columns)
      join pg_enum e on enumtypid = atttypid order by e.oid
  )::text, 0)::text
  from tables
  union all
  select 'problem', format('changes to %s may be missed, since its triggers are off, not always on, or no longer fit it; call output_cache.watch again', relid::regclass)
  from tables where events_covered is distinct from 3
  union all
  select distinct 'problem', format('the column %I of %s has gone, so each write there clears the cache; call output_cache.watch again', wanted, relation)
  from output_cache.watches join pg_class c on c.oid = relation, unnest(columns) wanted
  where not exists (select from pg_attribute where attrelid = relation and attname = wanted)
  union all
  select distinct 'problem', format('changes to %s are missed, since it has replaced a watched table; call output_cache.watch again', c.oid::regclass)
  from output_cache.watches w join pg_namespace n on nspname = schema_name
    join pg_class c on relname = table_name and relnamespace = n.oid
  where relkind in ('r', 'p') and not exists (select from output_cache.watches o where o.relation = c.oid)
  union all
  select 'unwatched', '' where not exists (select from output_cache.watches);
end $$;

-- Where the log stands, and the tags that are committed in `until`, or by now, and not in `since`.
-- It is stable, so all of it is from the one snapshot that it returns.
create or replace function output_cache.changes(since pg_snapshot, until pg_snapshot)
returns table (kind text, value text) language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set jit = off set enable_seqscan = off set plan_cache_mode = force_generic_plan as $$
declare
  found_tags text[];
  is_everything boolean;
begin
  perform output_cache.check_follower();
  until := coalesce(until, pg_current_snapshot());
  return query
    select unnest(array['epoch', 'trimmed', 'snapshot']),
      unnest(array[epoch::text, trimmed::text, pg_current_snapshot()::text])
    from output_cache.state s where written_by::xid = s.xmin;
  return query select * from output_cache.inspect();

  with logged as materialized (
    select left(unnest(coalesce(tags, '{NULL}')), 1025) collate "C" as tag from (
      select * from output_cache.log where xid >= pg_snapshot_xmax(since) and xid < pg_snapshot_xmax(until)
      -- Not those that are still running, which may have many rows by now.
      union all select * from output_cache.log
      where xid = any(array(select id from pg_snapshot_xip(since) id where pg_visible_in_snapshot(id, until)))
    ) unseen where pg_visible_in_snapshot(xid, until) limit 200001
  )
  select array(select distinct tag from logged limit 20001),
    (select count(*) > 200000 or bool_or(tag is null or length(tag) > 1024) from logged)
  into found_tags, is_everything;
  if is_everything or cardinality(found_tags) > 20000 then
    return query select 'everything', '';
  else
    return query select 'tag', unnest(found_tags) collate "default";
  end if;
end $$;

-- Starts an epoch if there is none, or if it is the one that a follower knows to have `ended`.
create or replace function output_cache.renew(ended uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform output_cache.check_follower();
  delete from output_cache.state s where epoch = ended or not written_by::xid = s.xmin;
  insert into output_cache.state default values on conflict do nothing;
  if found then
    -- A dump from another server may have ids that this one has yet to reach.
    delete from output_cache.log where xid > pg_current_xact_id();
  end if;
end $$;

-- Deletes up to 20,000 rows that were committed over `keep` ago, and returns whether there may be more.
-- Inside a savepoint it ends the epoch.
create or replace function output_cache.trim(keep interval default '10 minutes') returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  state output_cache.state;
  deleted xid8[];
begin
  perform output_cache.renew(null);
  select * into state from output_cache.state for update skip locked;
  if not found then
    return false;
  elsif state.next_horizon_at <= now() - keep then
    state.horizon := state.next_horizon;
    state.next_horizon := pg_snapshot_xmin(pg_current_snapshot());
    state.next_horizon_at := now();
  end if;
  with gone as (
    delete from output_cache.log where ctid = any(array(
      select ctid from output_cache.log where xid < state.horizon order by xid limit 20000
    )) returning xid
  )
  select array(select xid from gone order by xid desc) into deleted;
  update output_cache.state s set written_by = default, trimmed = greatest(s.trimmed, deleted[1]),
    horizon = state.horizon, next_horizon = state.next_horizon, next_horizon_at = state.next_horizon_at
  where is_the_row;
  return cardinality(deleted) = 20000;
end $$;

-- A standby replays commits in order. So once it has a mark, it has all that was committed before.
create or replace function output_cache.mark() returns xid8
language sql security definer set search_path = pg_catalog, pg_temp as $$
  insert into output_cache.log (tags) values ('{}') returning xid
$$;

create or replace function output_cache.latest_mark(marks xid8[]) returns xid8
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select xid from output_cache.log where xid = any(marks) order by xid desc limit 1
$$;

-- Whatever the default privileges are.
grant execute on all functions in schema output_cache to public;

end $schema$;
