-- A soft purge: adds one to each stamp, and notes when. src/store/expiries.rs explains the notes.
--
-- KEYS[3..]  a note for each scope, then a stamp for each, and last the mark
-- ARGV[4]  the Unix time in ms, in 13 digits     ARGV[5]  the most marks in a note
local count, now, MARK = (#KEYS - 3) / 2, tonumber(ARGV[4]), 29
redis.call('DEL', KEYS[#KEYS])

-- In halves, since Lua's numbers can't hold 16 digits.
local function plus_one(stamp)
  local high, low = tonumber(stamp:sub(1, 8)), tonumber(stamp:sub(9)) + 1
  return string.format('%08d%08d', high + math.floor(low / 1e8), low % 1e8)
end

-- Drops the mark that follows the one before it by the smallest share of the time since.
local function without_one(marks)
  local function time(index)
    return tonumber(marks:sub(index * MARK - 12, index * MARK))
  end
  local chosen, least = 2, math.huge
  for index = 2, #marks / MARK do
    local share = math.max(time(index) - time(index - 1), 0) / (math.max(now - time(index), 0) + 1)
    if share < least then
      chosen, least = index, share
    end
  end
  return marks:sub(1, (chosen - 1) * MARK) .. marks:sub(chosen * MARK + 1)
end

for i = 3, count + 2 do
  local note, stamp = unpack(redis.call('MGET', KEYS[i], KEYS[i + count]))
  local ttl = stamp and redis.call('PTTL', KEYS[i + count])
  if is_token(stamp) and ttl > 0 then
    local continues = note and note:sub(1, 16) == stamp and #note % MARK == 16 and not note:find('%D')
    local marks = (continues and note:sub(17) or '') .. stamp .. ARGV[4]
    if #marks > MARK * tonumber(ARGV[5]) then
      marks = without_one(marks)
    end
    stamp = plus_one(stamp)
    redis.call('SET', KEYS[i], stamp .. marks, 'PX', text(ttl))
    redis.call('SET', KEYS[i + count], stamp, 'PX', text(ttl))
  elseif stamp then
    redis.call('DEL', KEYS[i + count])
  end
end
