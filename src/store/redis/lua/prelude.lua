-- Stands before each script that uses the log.
--
-- KEYS[1]  the head: a hash of the log's epoch and sequence, the server's run id, and the members
-- KEYS[2]  the log: a stream whose record N has the id N-0
-- ARGV[1]  a token that was never sent before, for whatever this call has to create
-- ARGV[2]  the run id of the server, or nothing if it won't say
--
-- A full Redis refuses a script's first write if that write takes memory, and allows everything
-- after it. So scripts that must work when it is full start with DEL or PEXPIRE, and scripts that
-- must not add to it start with SET.
local head, log, token, run = KEYS[1], KEYS[2], ARGV[1], ARGV[2]
local DAY = '86400000'

-- A number as an argument. Redis 7.2.4 would write 100000000 as 1e+8, which no command takes.
local function text(number)
  return string.format('%d', number)
end

-- Makes the head last for a day at least. Not `outlive`: to GT, a new key already lasts for ever.
local function keep_head()
  redis.call('PEXPIRE', head, text(math.max(DAY, redis.call('PTTL', head))))
end

-- Makes a key last for at least `ms` more. From Redis 7, which has this variable, that is one command.
local has_gt = rawget(redis, 'REDIS_VERSION_NUM')
local function outlive(key, ms)
  if has_gt then
    redis.call('PEXPIRE', key, ms, 'GT')
  elseif redis.call('PTTL', key) < tonumber(ms) then
    redis.call('PEXPIRE', key, ms)
  end
end

local function is_token(value)
  return value and #value == 16 and not value:find('%D')
end

-- The end of the log, or nothing if the head is lost or damaged.
local function find_position()
  local at = redis.pcall('HMGET', head, 'epoch', 'sequence')
  if is_token(at[1]) and at[2] and at[2]:find('^%d+$') and #at[2] < 15 then
    return at[1], tonumber(at[2])
  end
end

local function new_epoch()
  redis.call('DEL', log)
  if redis.pcall('HMGET', head, 'epoch').err then
    redis.call('DEL', head)
  end
  redis.call('HSET', head, 'epoch', token, 'sequence', 0, 'run', run)
  keep_head()
  return token, 0
end

local function position()
  local epoch, sequence = find_position()
  if epoch then
    return epoch, sequence
  end
  return new_epoch()
end

-- Keeps the log's position in the script's last key, the mark, where a plain read can see it.
local function set_mark(epoch, sequence)
  local mark = string.format('%s %d', epoch, sequence)
  if redis.call('MGET', KEYS[#KEYS])[1] ~= mark then
    redis.call('SET', KEYS[#KEYS], mark, 'PX', DAY)
  end
  return mark
end

