
-- Ends the scripts that invalidate and expire: logs their scopes. Returns the head.
--
-- KEYS[#KEYS]  the mark
-- ARGV[3]  the scopes, as the record for the log
-- ARGV[#ARGV]  '1' to return the members too
local epoch = position()
local sequence = redis.call('HINCRBY', head, 'sequence', 1)
local id = string.format('%d-0', sequence)
redis.call('SET', KEYS[#KEYS], string.format('%s %d', epoch, sequence), 'PX', DAY)

-- A record that can't be written leaves a gap, which readers take for "anything may have changed".
local function append()
  return not redis.pcall('XADD', log, 'MAXLEN', '~', '20000', id, 's', ARGV[3]).err
end
if not append() then
  redis.call('DEL', log)
  append()
end
redis.call('PEXPIRE', log, DAY)
outlive(head, DAY)
if ARGV[#ARGV] == '1' then
  return redis.call('HGETALL', head)
end
return {'epoch', epoch, 'sequence', text(sequence)}
