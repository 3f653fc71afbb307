-- The log as it would be with a serial id for a cursor, which the checker has to catch.
alter table output_cache.log add id bigserial;

create or replace function output_cache.changes(since pg_snapshot, until pg_snapshot)
returns table (kind text, value text) language sql stable as $$
  select unnest(array['epoch', 'trimmed', 'shape']), unnest(array[epoch::text, '0', '0']) from output_cache.state
  union all select 'snapshot', format('%1$s:%1$s:', coalesce(max(id), 0) + 1) from output_cache.log
  union all select 'tag', unnest(tags) from output_cache.log where id >= pg_snapshot_xmax(since)::text::bigint
$$;

create or replace function output_cache.trim(keep interval default '0') returns boolean
language sql as 'select false';
