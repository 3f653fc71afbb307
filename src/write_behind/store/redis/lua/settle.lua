-- Ends a claim.
--
-- ARGV[1]    the claim's id
-- ARGV[2..]  for each record its key, the version that was claimed, an outcome, a number, and its
--            failure. The outcome is 'written', 'aside', 'held' for that time, or 'split' to that size.
--            With 'written', the last two may be a time and a scope that leaves `readers` if it still has it.
local id, keys = ARGV[1], {}
require_primary()

for i = 2, #ARGV, 5 do
  keys[#keys + 1] = ARGV[i]
end
local owners, their_states = call_with('HMGET', claims, keys), call_with('HMGET', states, keys)
local their_tags = call_with('HMGET', tags, keys)
local ended, gone, now_ready, now_held, new_failures = {}, {}, {}, {}, {}

-- Only the tags of writes after `written` still have to be invalidated.
local function drop_tags(key, old, written)
  local kept = old:gsub('(%d+):%S* ', function(version)
    return tonumber(version) <= tonumber(written) and ''
  end)
  bytes = bytes + #kept - #old
  redis.call('HSET', tags, key, kept)
end

for i, key in ipairs(keys) do
  -- A writer that outlived its lease races with the one that took over, whose claim this must not end.
  if owners[i] == id then
    local claimed, outcome, number, failure = unpack(ARGV, 5 * i - 2, 5 * i + 1)
    local version, size = parse_state(their_states[i])
    -- A write that came during the claim is not in the database, and has to stay.
    local is_latest = (version or '0') == claimed
    push(ended, key)
    if outcome == 'written' and failure ~= '' then
      if tonumber(redis.call('ZSCORE', readers, failure)) == tonumber(number) then
        redis.call('ZREM', readers, failure)
      end
    elseif failure ~= '' then
      push(new_failures, key, failure)
    end
    if outcome == 'written' and is_latest then
      bytes = bytes - size - #(their_tags[i] or '')
      push(gone, key)
    elseif outcome == 'written' then
      push(now_ready, id, key)
      if their_tags[i] then
        drop_tags(key, their_tags[i], claimed)
      end
    elseif outcome == 'aside' and is_latest then
      redis.call('ZADD', aside, redis.call('ZSCORE', waiting, key) or id, key)
      redis.call('ZREM', waiting, key)
      redis.call('HSET', states, key, claimed .. ' ' .. text(size) .. ' aside')
    else
      -- A batch limit is long past as a time, so the smallest batches are claimed first.
      push(now_held, outcome == 'split' and number or text(now + number), key)
    end
  end
end

call_with('HDEL', claims, ended)
call_with('HDEL', failures, ended)
call_with('HSET', failures, new_failures)
call_with('ZREM', held, ended)
call_with('ZADD', held, now_held)
call_with('ZADD', ready, now_ready)
call_with('ZADD', waiting, now_ready)
call_with('ZREM', waiting, gone)
for _, key in ipairs({states, values, tags}) do
  call_with('HDEL', key, gone)
end
save_totals()
return answer({})
