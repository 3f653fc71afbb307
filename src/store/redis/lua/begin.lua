-- Starts a fill. Returns one string: a letter for the outcome, and then the lock's holder, or the
-- stamps, the log's epoch and its sequence.
--
-- KEYS[3]  the entry     KEYS[4]  its lock
-- KEYS[5..]  the stamps known from the request, and then any others that the entry is thought to have
-- ARGV[3]  how long to keep the stamps, in ms     ARGV[4]  `lasting`, for the known stamps
-- ARGV[5]  the edition that the look-up saw, nothing if it saw none, or '*' not to compare
-- ARGV[6]  '1' if an invalidated entry counts as none
-- ARGV[7]  the owner that wants the lock, '?' only to hear of its holder, or nothing
-- ARGV[8]  an owner that loses it, or nothing     ARGV[9]  the lock's TTL, in ms
local lasting, seen, owner, overdue = ARGV[4], ARGV[5], ARGV[7], ARGV[8]
local stamps = redis.call('MGET', unpack(KEYS, 4))
local holder = table.remove(stamps, 1)

-- Whether the record that begins with `start` was made under other stamps than these. It only
-- decides who gets the lock: the caller reads the record too, and judges it.
local function is_invalidated(start)
  local length, scale, at = 0, 1, 12
  repeat
    at = at + 1
    local byte = start:byte(at) or 0
    length, scale = length + byte % 128 * scale, scale * 128
  until byte < 128
  local from, to = text(at + length), text(at + length + 8 * #stamps - 1)
  local made_under = redis.call('GETRANGE', KEYS[3], from, to)
  for i = 1, math.floor(#made_under / 8) do
    if not stamps[i] or packed(stamps[i]) ~= made_under:sub(i * 8 - 7, i * 8) then
      return true
    end
  end
  return false
end

if seen ~= '*' then
  local start = redis.pcall('GETRANGE', KEYS[3], '0', '16')
  if #start >= 8 and start:sub(1, 8) ~= seen and not (ARGV[6] == '1' and is_invalidated(start)) then
    return 'c'
  end
end

local outcome = 'g'
if owner ~= '' then
  -- 'pass' says that the last response couldn't be shared, so nobody should wait for this fill.
  if holder == 'pass' then
    outcome = 'u'
  elseif is_token(holder) and holder ~= owner and holder ~= overdue then
    return 'l' .. holder
  elseif owner ~= '?' then
    redis.call('SET', KEYS[4], owner, 'PX', ARGV[9])
  end
end

local known = #lasting / 16
local short_lived = take_stamps(5, 4 + known, stamps, lasting, ARGV[3])
local epoch, sequence = position()
prolong(short_lived, ARGV[3])
return outcome .. table.concat(stamps, '', 1, known) .. epoch .. text(sequence)
