
-- Ends the scripts that invalidate and expire: logs their scopes. Returns the head.
--
-- KEYS[#KEYS]  the mark
-- ARGV[3]  the scopes, as the record for the log
-- ARGV[#ARGV]  '1' to return the members too
local epoch = position()
local sequence = redis.call('HINCRBY', head, 'sequence', 1)
local id = string.format('%d-0', sequence)
redis.call('SET', KEYS[#KEYS], string.format('%s %d', epoch, sequence), 'PX', DAY)

-- Small records are bounded by their number. Each time that larger ones have taken HALF_BYTES more, the
-- log drops what was there the time before. So those take between one and two times that.
local MAX_RECORDS, SMALL_RECORD, HALF_BYTES = 20000, 48, 524288
local keep = MAX_RECORDS
if #ARGV[3] > SMALL_RECORD then
  local bytes, trimmed = unpack(redis.call('HMGET', head, 'bytes', 'trimmed'))
  bytes, trimmed = (tonumber(bytes) or 0) + #ARGV[3], tonumber(trimmed) or 0
  if bytes >= HALF_BYTES then
    -- A later one is from another epoch.
    keep = trimmed < sequence and math.min(keep, sequence - trimmed) or keep
    bytes, trimmed = 0, sequence
  end
  redis.call('HSET', head, 'bytes', text(bytes), 'trimmed', text(trimmed))
end

-- A record that can't be written leaves a gap, which readers take for "anything may have changed".
local function append()
  return not redis.pcall('XADD', log, 'MAXLEN', '~', text(keep), id, 's', ARGV[3]).err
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
