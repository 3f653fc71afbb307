-- Deletes stamps and logs their scopes. Returns the head, with its members.
--
-- KEYS[3..]  the stamps
-- ARGV[3]  their scopes, as the record for the log
redis.call('DEL', unpack(KEYS, 3))
position()
local id = redis.call('HINCRBY', head, 'sequence', 1) .. '-0'

-- A record that can't be written leaves a gap, which readers take for "anything may have changed".
local function append()
  return not redis.pcall('XADD', log, 'MAXLEN', '~', 20000, id, 's', ARGV[3]).err
end
if not append() then
  redis.call('DEL', log)
  append()
end
redis.call('PEXPIRE', log, DAY)
outlive(head, DAY)
return redis.call('HGETALL', head)
