-- Returns '1' if keys that aren't listed may have readers too, and then until when each scope is listed.
--
-- ARGV[1]    how long a fill may take     ARGV[2..]  the scopes
require_primary()

-- The release f654107 lists no readers. But each of its reads deletes this key, as its `nothing`.
local is_intact, unlisted_until = unpack(redis.call('MGET', tripwire, unlisted))
if not is_intact then
  local is_new_queue = not unlisted_until and last_stamp == 0
  unlisted_until = is_new_queue and 1 or math.max(tonumber(unlisted_until) or 0, now + ARGV[1])
  note_unlisted(unlisted_until)
  redis.call('SET', tripwire, '1')
end

local strings = {(tonumber(unlisted_until) or 0) > now and '1' or '0'}
if redis.call('ZCARD', readers) > 0 then
  for i = 2, #ARGV do
    local listed_until = tonumber(redis.call('ZSCORE', readers, ARGV[i]))
    strings[i] = listed_until and listed_until >= now and text(listed_until) or ''
  end
end
return answer(strings)
