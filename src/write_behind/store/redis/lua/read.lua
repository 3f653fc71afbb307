-- Returns the payload of a key that has a record, after its size. One that is too large comes without.
--
-- ARGV[1..2]  the key, and the largest size to return
-- ARGV[3..5]  if something cached may depend on this read: the key's scope, for how long, and the most
--             scopes that `readers` may list
require_primary()
local version, size = parse_state(redis.call('HGET', states, ARGV[1]))

-- So that repeated reads write nothing, a scope is listed for this much longer than it has to be.
local SLACK = 60000000
local function list_reader(scope, needed_until, capacity)
  local listed_until = tonumber(redis.call('ZSCORE', readers, scope))
  -- If the key has a record, its drain may have seen the old time, and is about to take the scope off the
  -- list. Any other time stops that.
  if listed_until and listed_until >= needed_until and not version then
    return
  end
  if not listed_until then
    local oldest = redis.call('ZRANGE', readers, 0, 1, 'WITHSCORES')
    for i = 1, #oldest, 2 do
      if tonumber(oldest[i + 1]) < now then
        redis.call('ZREM', readers, oldest[i])
      end
    end
    if redis.call('ZCARD', readers) >= capacity then
      return note_unlisted(needed_until)
    end
  end
  redis.call('ZADD', readers, text(math.max((listed_until or 0) + 1, needed_until + SLACK)), scope)
end
if ARGV[3] then
  list_reader(ARGV[3], now + ARGV[4], tonumber(ARGV[5]))
end

if size > tonumber(ARGV[2]) then
  return answer({text(size)})
end
local payload = redis.call('HGET', values, ARGV[1])
return answer(payload and {text(size), payload} or {})
