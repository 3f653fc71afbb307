-- Notes how far a member has applied the log, if it is still listed in this term. It renews no lease.
--
-- KEYS[1]  the head
-- ARGV[1]  the member's id     ARGV[2]  its term     ARGV[3]  the epoch, a space and the sequence
local field = 'm:' .. ARGV[1]
local member = redis.pcall('HMGET', KEYS[1], field)[1] or ''
local lease, term, beat = member:match('^(%d+) %d+ %d+ (%d+) (%d+)$')
if term == ARGV[2] then
  member = table.concat({lease, ARGV[3], term, beat}, ' ')
  -- A full Redis takes it only after a write that frees memory.
  if type(redis.pcall('HSET', KEYS[1], field, member)) == 'table' then
    redis.call('HDEL', KEYS[1], field)
    redis.call('HSET', KEYS[1], field, member)
  end
end
return 0
