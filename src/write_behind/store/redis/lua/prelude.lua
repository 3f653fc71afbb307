-- Stands before each script of a queue. docs/contributing/format.md says what the keys hold.
--
-- The last key never exists. That makes a Cluster put the whole script off while its slot migrates,
-- where it could otherwise stop halfway, at a key that it has emptied.
local totals, values, states, tags, waiting, ready, held, aside, claims, failures = unpack(KEYS, 2)
local readers, unlisted, tripwire, sender, nothing = unpack(KEYS, 12)

-- Lua would write a number this large with an exponent, and so would Redis 7.2.4 some smaller ones.
local function text(number)
  return string.format('%.0f', number)
end

local stored = redis.call('HMGET', totals, 'stamp', 'bytes', 'hurry', 'offset')
local last_stamp, bytes, hurry, offset =
  tonumber(stored[1]) or 0, tonumber(stored[2]) or 0, tonumber(stored[3]) or 0, tonumber(stored[4]) or 0
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2] + offset

local function save_totals()
  redis.call('HSET', totals, 'stamp', text(last_stamp), 'bytes', text(math.max(bytes, 0)),
    'hurry', text(hurry), 'offset', text(offset))
end

-- A replica refuses this write, so nothing is answered from an old copy. A full Redis allows it, and
-- then allows the rest of the script, so that it can still be drained.
local function require_primary()
  redis.call('DEL', nothing)
end

-- The server's clock was set back, or this is another server. Without the offset, no write would come
-- of age and no lease would end until the clock had caught up.
if now < last_stamp - 1000000 then
  offset, now = offset + last_stamp - now, last_stamp
  require_primary()
  save_totals()
end

local function next_stamp()
  last_stamp = math.max(now, last_stamp + 1)
  return text(last_stamp)
end

-- A record's version, its size without its tags, and whether it is set aside.
-- Records that were written together often have the same state, so each is parsed once.
local parsed_states = {}
local function parse_state(state)
  if not state then
    return nil, 0, false
  end
  local parsed = parsed_states[state]
  if not parsed then
    local version, size, rest = state:match('^(%d+) (%d+)(.*)')
    parsed = {version, tonumber(size) or 0, rest == ' aside'}
    parsed_states[state] = parsed
  end
  return parsed[1], parsed[2], parsed[3]
end

-- Runs a command on many members, if there are any.
local function call_with(command, key, members)
  if #members > 0 then
    return redis.call(command, key, unpack(members))
  end
  return {}
end

local function push(list, first, second)
  local length = #list
  list[length + 1] = first
  list[length + 2] = second
end

-- How many members a sorted set has, and its lowest score or '0'.
local function tally(key)
  local count = redis.call('ZCARD', key)
  return count, count > 0 and text(redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) or '0'
end

-- Until `time`, anything may depend on a key that `readers` doesn't list.
local function note_unlisted(time)
  if time > (tonumber(redis.call('MGET', unlisted)[1]) or 0) then
    redis.call('SET', unlisted, text(time))
  end
end

-- Every script returns this: the queue's levels as one string, and then its own strings.
local function answer(strings)
  local levels = {text(now), text(last_stamp), text(hurry), text(math.max(bytes, 0))}
  for _, key in ipairs({waiting, ready, aside, held}) do
    push(levels, tally(key))
  end
  table.insert(strings, 1, table.concat(levels, ' '))
  return strings
end

