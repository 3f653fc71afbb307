-- Runs before anything else on each connection. Data that another server process wrote came
-- from a snapshot or a replica, and may lack the latest invalidations.
--
-- Returns the log's epoch and sequence, and how far this data got in earlier epochs, as words of
-- the form epoch:sequence. From that each instance can tell which invalidations to replay.
--
-- KEYS[3]  the stamp of the whole cache
-- ARGV[3]  '1' to keep the entries all the same
-- ARGV[4]  '1' if this instance has its own reason to doubt the data

-- A write, so that a replica refuses it.
keep_head()

local ended = redis.pcall('HMGET', head, 'ended')[1] or ''
local epoch, sequence = find_position()
if ARGV[4] == '1' or (run ~= '' and redis.pcall('HMGET', head, 'run')[1] ~= run) then
  local old = epoch and string.format('%s:%d ', epoch, sequence)
  if ARGV[3] ~= '1' then
    redis.call('DEL', KEYS[3])
  end
  epoch, sequence = new_epoch()
  if ARGV[3] == '1' and old then
    -- The latest few dozen, as whole words.
    ended = (old .. ended):sub(1, 640):match('.* ')
    redis.call('HSET', head, 'ended', ended)
  end
elseif not epoch and ARGV[3] == '1' then
  epoch, sequence = new_epoch()
end
return {epoch or '', sequence or 0, ended}
