-- The term in which a member last renewed, or 0. A member starts a new term each time it joins.
local function term_of(head, field)
  local member = redis.call('HMGET', head, field)[1]
  return tonumber(member and member:match('^%d+ %d+ %d+ (%d+)')) or 0
end

