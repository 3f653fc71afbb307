-- Adds writes. Returns 'late', or a letter for each: 'a' if it is accepted, 'f' if the queue is
-- full, and 't' if its key has too many tags.
--
-- ARGV[1]     this call's number, which is higher than that of the sender's last call
-- ARGV[2]     the time after which it may no longer be applied
-- ARGV[3..5]  the most keys, the most bytes, and the most bytes of one key's tags
-- ARGV[6..]   for each write its key, its payload, and its tags, each followed by a space
local FIRST, SENDER_TTL = 6, 300000
local max_keys, max_bytes, max_tag_bytes = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])

-- A call can be sent again when its answer is lost, or be held up on a connection that its sender
-- has given up. Either copy races with later writes to its keys, and would put old values over them.
local last_call = redis.call('MGET', sender)[1] or ''
local last_number, last_letters = last_call:match('^(%d+) (.*)')
if last_number == ARGV[1] then
  -- Written again, so that WAIT on this connection covers the first copy.
  redis.call('SET', sender, last_call, 'PX', SENDER_TTL)
  return answer({last_letters})
elseif now > tonumber(ARGV[2]) or tonumber(last_number or 0) > tonumber(ARGV[1]) then
  return answer({'late'})
end

local version = next_stamp()
-- In place of `require_primary`. This write takes memory, so a full Redis refuses the whole call here.
save_totals()

-- For each key that this call has tagged: what `tags` had for it, the tags to append, the size of both, and
-- the names that have this call's version. A key may have thousands of tags, so they are never parsed.
local tagged = {}

-- Where the version of a name is in a key's stored tags, from and to.
local function find_tag(stored, name)
  local colon = 0
  while true do
    colon = stored:find(':' .. name .. ' ', colon + 1, true)
    if not colon then
      return nil
    end
    -- It may also be the end of a longer name.
    local before = stored:sub(math.max(colon - 21, 1), colon - 1)
    local digits = before:match(' (%d+)$') or (#before == colon - 1 and before:match('^%d+$'))
    if digits then
      return colon - #digits, colon - 1
    end
  end
end

-- Returns the size of a key's tags with these, by how much they grow, and a function that adds them.
local function plan_tags(key, names)
  local its = tagged[key]
  if not its then
    local stored = redis.call('HGET', tags, key) or ''
    its = {stored = stored, added = {}, size = #stored, is_current = {}}
    tagged[key] = its
  end
  local stored, added, is_named = its.stored, {}, {}
  for name in names:gmatch('(%S*) ') do
    if not its.is_current[name] and not is_named[name] then
      local from, to = find_tag(stored, name)
      if from then
        stored = stored:sub(1, from - 1) .. version .. stored:sub(to + 1)
      else
        push(added, version .. ':' .. name .. ' ')
      end
      is_named[name] = true
    end
  end
  added = table.concat(added)
  local growth = #stored - #its.stored + #added
  return its.size + growth, growth, function()
    its.stored, its.size, its.has_changed = stored, its.size + growth, true
    push(its.added, added)
    for name in pairs(is_named) do
      its.is_current[name] = true
    end
  end
end

local keys = {}
for i = FIRST, #ARGV, 3 do
  keys[#keys + 1] = ARGV[i]
end
local old_states, count = call_with('HMGET', states, keys), redis.call('HLEN', states)
-- The states that this call has changed, since it may name a key twice.
local changed, state_of_size = {}, {}
local letters, new_values, new_states, now_ready, revived = {}, {}, {}, {}, {}

for i, key in ipairs(keys) do
  local payload, its_tags = ARGV[FIRST + 3 * i - 2], ARGV[FIRST + 3 * i - 1]
  local old_version, old_size, is_aside = parse_state(changed[key] or old_states[i])
  local size = #key + #payload
  local tag_bytes, growth, add_tags = 0, 0, nil
  if its_tags ~= '' then
    tag_bytes, growth, add_tags = plan_tags(key, its_tags)
  end
  growth = growth + size - old_size
  if tag_bytes > max_tag_bytes then
    letters[i] = 't'
  elseif (not old_version and count >= max_keys) or (growth > 0 and bytes + growth > max_bytes) then
    letters[i] = 'f'
  else
    state_of_size[size] = state_of_size[size] or string.format('%s %d', version, size)
    letters[i], bytes, changed[key] = 'a', bytes + growth, state_of_size[size]
    push(new_values, key, payload)
    push(new_states, key, changed[key])
    if add_tags then
      add_tags()
    end
    if not old_version then
      count = count + 1
      push(now_ready, version, key)
    elseif is_aside then
      -- It keeps its age, or a `flush` would stop waiting for it.
      push(revived, key)
      push(now_ready, redis.call('ZSCORE', aside, key) or version, key)
    end
  end
end

for key, its in pairs(tagged) do
  if its.has_changed then
    redis.call('HSET', tags, key, its.stored .. table.concat(its.added))
  end
end
call_with('ZREM', aside, revived)
call_with('HDEL', failures, revived)
call_with('HSET', values, new_values)
call_with('ZADD', waiting, now_ready)
call_with('ZADD', ready, now_ready)
call_with('HSET', states, new_states)
save_totals()
letters = table.concat(letters)
redis.call('SET', sender, ARGV[1] .. ' ' .. letters, 'PX', SENDER_TTL)
return answer({letters})
