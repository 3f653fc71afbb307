-- Adds an item to the stream in place of its earlier copy, and drops the oldest if it is full.
--
-- KEYS[2]  the stream     ARGV[1]  the item     ARGV[2]  the capacity     ARGV[3]  the TTL, in ms
-- ARGV[4]  the id of that copy, or nothing
local has_copy = ARGV[4] ~= '' and #redis.call('XRANGE', KEYS[2], ARGV[4], ARGV[4]) > 0
-- Where XDEL is not allowed, the copy stays at its place.
if not has_copy or type(redis.pcall('XDEL', KEYS[2], ARGV[4])) == 'number' then
  redis.call('XADD', KEYS[2], 'MAXLEN', ARGV[2], '*', 'i', ARGV[1])
end
redis.call('PEXPIRE', KEYS[2], ARGV[3])
return {}
