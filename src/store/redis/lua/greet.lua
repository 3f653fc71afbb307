-- Runs before anything else on each connection. Data that another server process wrote came
-- from a snapshot or a replica, and may lack the latest invalidations.
--
-- KEYS[3]  the stamp of the whole cache
-- ARGV[3]  '1' to keep the entries all the same
-- ARGV[4]  '1' if this instance has its own reason to doubt the data

-- A write, so that a replica refuses it.
redis.call('PEXPIRE', head, math.max(DAY, redis.call('PTTL', head)))

if ARGV[4] == '1' or (run ~= '' and redis.pcall('HMGET', head, 'run')[1] ~= run) then
  if ARGV[3] ~= '1' then
    redis.call('DEL', KEYS[3])
  end
  new_epoch()
end
return 0
