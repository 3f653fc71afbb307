-- Ends a fill. Returns 1 if the entry was stored.
--
-- KEYS[3]  the entry     KEYS[4]  its directory     KEYS[5]  the lock
-- KEYS[6..]  the stamps: first those taken at the start, then those the handler declared
-- ARGV[3]  the encoded entry     ARGV[4]  the longest that it can be kept, in ms
-- ARGV[5]  the stamps taken at the start
-- ARGV[6], ARGV[7]  the log's epoch and sequence at the start
-- ARGV[8]  the encoded directory, or nothing     ARGV[9]  the lock's owner, or nothing
-- ARGV[10]  '1' if waiters may have this entry     ARGV[11]  its TTL until it is touched, in ms
local keep, taken = tonumber(ARGV[4]), ARGV[5]
local declared_from = 6 + #taken / 16

local function stamps_hold()
  local stamps = redis.call('MGET', unpack(KEYS, 6, declared_from - 1))
  for i = 1, #stamps do
    if stamps[i] ~= taken:sub(i * 16 - 15, i * 16) then
      return false
    end
  end
  return true
end

local function log_is_clear()
  if declared_from > #KEYS then
    return true
  end
  local epoch, sequence = find_position()
  local scopes = epoch == ARGV[6] and logged(tonumber(ARGV[7]), sequence, 50000)
  if not scopes then
    return false
  end
  local declared = {}
  for i = declared_from, #KEYS do
    declared[KEYS[i]:sub(-16)] = true
  end
  for i = 1, #scopes, 16 do
    if declared[scopes:sub(i, i + 15)] then
      return false
    end
  end
  return true
end

local valid = stamps_hold() and log_is_clear()
if valid then
  local stamps = take_stamps(6, keep)
  local packed = table.concat(stamps):gsub('%d%d%d%d%d%d%d%d', function(digits)
    return struct.pack('>I4', tonumber(digits, 16))
  end)
  redis.call('SET', KEYS[3], ARGV[3] .. packed, 'PX', ARGV[11])
  if ARGV[8] ~= '' then
    redis.call('SET', KEYS[4], ARGV[8], 'PX', math.max(keep, redis.call('PTTL', KEYS[4])))
  end
  extend_stamps(6, stamps, keep)
end

-- A shareable response also ends the advice not to queue.
local holder = redis.call('MGET', KEYS[5])[1]
if holder == ARGV[9] or (holder == 'pass' and ARGV[10] == '1') then
  redis.call('DEL', KEYS[5])
end
return valid and 1 or 0
