-- Holds a batch for one lease. Returns nothing if none is due, or else the claim's id and the records.
--
-- ARGV[1]     'new' or 'retry'
-- ARGV[2..5]  the batch size, the most bytes, the longest delay, and the lease
-- ARGV[6..7]  the share of the due retries to pass over, and '1' to take only from the largest batches
local LARGEST_BATCH = '1000'
local batch_size, max_bytes = tonumber(ARGV[2]), tonumber(ARGV[3])
local max_delay, lease = tonumber(ARGV[4]), tonumber(ARGV[5])
require_primary()

local keys = {}
if ARGV[1] == 'retry' then
  local due = redis.call('ZCOUNT', held, '-inf', text(now))
  local from, splits = 0, ARGV[7] == '1' and redis.call('ZCOUNT', held, '-inf', LARGEST_BATCH) or 0
  if splits > 0 then
    local largest = redis.call('ZRANGE', held, text(splits - 1), text(splits - 1), 'WITHSCORES')[2]
    from, due = redis.call('ZCOUNT', held, '-inf', '(' .. largest), splits
  end
  if due > 0 then
    local first = from + math.floor((due - from) * ARGV[6])
    local limit = redis.call('ZRANGE', held, text(first), text(first), 'WITHSCORES')[2]
    if tonumber(limit) <= tonumber(LARGEST_BATCH) then
      local batch = math.min(tonumber(limit), redis.call('ZCOUNT', held, limit, limit))
      first = math.min(first, redis.call('ZCOUNT', held, '-inf', limit) - batch)
    end
    keys = redis.call('ZRANGE', held, text(first), text(math.min(first + batch_size, due) - 1))
  end
else
  local count, oldest = tally(ready)
  if count >= batch_size or tonumber(oldest) <= math.max(hurry, now - max_delay) then
    keys = redis.call('ZRANGE', ready, 0, batch_size - 1)
  end
end
if #keys == 0 then
  return answer({})
end

local id, lease_end = next_stamp(), text(now + lease)
local strings, leases, owners = {id}, {}, {}
local taken = add_records(strings, keys, max_bytes, batch_size)
for _, key in ipairs(taken) do
  push(leases, lease_end, key)
  push(owners, key, id)
end
save_totals()
call_with('ZADD', held, leases)
call_with('HSET', claims, owners)
call_with('ZREM', ready, taken)
return answer(strings)
