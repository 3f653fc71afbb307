-- Ends a fill. Returns the entry's stamps if it was stored, and 0 if it was invalidated. If there is
-- more of the log to read than a script should, it does nothing and returns the log's sequence.
--
-- KEYS[3]  the entry     KEYS[4]  the lock
-- KEYS[5..]  the stamps: first those taken at the start, then those declared or inherited since
-- KEYS[#KEYS]  after those, the entry's directory if it has one
-- ARGV[3]  how long to keep the stamps and the directory, in ms     ARGV[4]  `lasting`
-- ARGV[5], ARGV[6]  the log's epoch and sequence, up to which it is known to name no declared scope
-- ARGV[7]  the encoded directory, or nothing     ARGV[8]  the lock's owner, or nothing
-- ARGV[9]  '1' if waiters may have this entry     ARGV[10]  its TTL until it is touched, in ms
-- ARGV[11]  the most records of the log to read     ARGV[12]  the stamps taken at the start
-- ARGV[13]  those and the rest of `lasting`, packed     ARGV[14]  the encoded entry
local keep, lasting, taken = ARGV[3], ARGV[4], ARGV[12]
local declared_from, last = 5 + #taken / 16, 4 + #lasting / 16
local stamps = redis.call('MGET', unpack(KEYS, 4, last))
local holder = table.remove(stamps, 1)

local function stamps_hold()
  for i = 1, #taken / 16 do
    if stamps[i] ~= piece(taken, i) then
      return false
    end
  end
  return true
end

-- The second result is the log's sequence, where the caller has to read up to that itself.
local function log_is_clear()
  if declared_from > last then
    return true
  end
  local epoch, sequence = find_position()
  local from = tonumber(ARGV[6])
  if epoch ~= ARGV[5] or sequence < from then
    return false
  elseif sequence == from then
    return true
  end
  local scopes = sequence - from <= tonumber(ARGV[11]) and logged(from, sequence, 1024)
  if not scopes then
    return false, sequence
  end
  local is_logged = {}
  for i = 1, #scopes / 16 do
    is_logged[piece(scopes, i)] = true
  end
  for i = declared_from, last do
    if is_logged[KEYS[i]:sub(-16)] then
      return false
    end
  end
  return true
end

local valid, unread = stamps_hold(), nil
if valid then
  valid, unread = log_is_clear()
end
if unread then
  return unread
end
local made_under = 0
if valid then
  local short_lived = take_stamps(5, last, stamps, lasting, keep)
  made_under = table.concat(stamps)
  local is_as_expected = made_under == taken .. lasting:sub(#taken + 1)
  redis.call('SET', KEYS[3], ARGV[14] .. (is_as_expected and ARGV[13] or packed(made_under)), 'PX', ARGV[10])
  if ARGV[7] ~= '' then
    local ttl = math.max(tonumber(keep), redis.call('PTTL', KEYS[#KEYS]))
    redis.call('SET', KEYS[#KEYS], ARGV[7], 'PX', text(ttl))
  end
  prolong(short_lived, keep)
end

-- A shareable response also clears the 'pass' that an unshareable one left, so that instances
-- wait for the lock again.
if holder == ARGV[8] or (holder == 'pass' and ARGV[9] == '1') then
  redis.call('DEL', KEYS[4])
end
return made_under
