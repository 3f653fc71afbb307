-- Removes a member, unless it has joined again since it sent this.
--
-- KEYS[1]  the head
-- ARGV[1]  the member's id     ARGV[2]  the term that ends
local field = 'm:' .. ARGV[1]
if term_of(KEYS[1], field) <= tonumber(ARGV[2]) then
  redis.call('HDEL', KEYS[1], field)
end
return 0
