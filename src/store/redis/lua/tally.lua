-- Returns the tally, whose layout is in docs/contributing/format.md. It is kept for a moment, so that any number
-- of invalidations share one count. An old tally is still true, since a member that joins later
-- applies the log before it serves.
--
-- KEYS[3]  the tally
local LONGEST_KEPT = 100

local kept = redis.call('MGET', KEYS[3])[1]
if kept and kept:find('^%d+ %d+ %d+ %d+ %d+$') then
  -- It would last for longer if the server's clock were set back.
  local left = redis.call('PTTL', KEYS[3])
  if left >= 0 and left <= LONGEST_KEPT then
    return kept
  end
end

local epoch, sequence = find_position()
if not epoch then
  return false
end
local fields, members, lowest, longest_lease = redis.call('HGETALL', head), 0, sequence, 0
for i = 1, #fields, 2 do
  local lease, applied_epoch, applied = fields[i + 1]:match('^(%d+) (%d+) (%d+)')
  if applied and fields[i]:find('^m:') then
    members = members + 1
    applied = applied_epoch == epoch and tonumber(applied) or 0
    if applied < sequence then
      lowest = math.min(lowest, applied)
      longest_lease = math.min(math.max(longest_lease, tonumber(lease)), DAY)
    end
  end
end

local tally = string.format('%s %d %d %d %d', epoch, sequence, lowest, longest_lease, members)
-- Counting 100 members takes about a tenth of the 2 ms for which that keeps it.
-- A full Redis refuses this, and then each call counts.
redis.pcall('SET', KEYS[3], tally, 'PX', math.min(1 + math.floor(members / 50), LONGEST_KEPT))
return tally
