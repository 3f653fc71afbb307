-- Removes members that have not renewed.
--
-- KEYS[1]  the head
-- ARGV  pairs of a member's id and the beat of its last known renewal
for i = 1, #ARGV, 2 do
  local field = 'm:' .. ARGV[i]
  local member = redis.call('HMGET', KEYS[1], field)[1]
  if member and member:match('^%d+ %d+ %d+ %d+ (%d+)') == ARGV[i + 1] then
    redis.call('HDEL', KEYS[1], field)
  end
end
return 0
