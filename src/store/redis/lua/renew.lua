-- Renews a near tier's membership and reads the log for it.
--
-- KEYS[3]  the tail     KEYS[4]  the tally     KEYS[5]  the mark
-- ARGV[3]  the member's id     ARGV[4]  its lease, in ms
-- ARGV[5], ARGV[6]  the epoch and sequence that it has applied, or nothing if it serves nothing
-- ARGV[7]  its term
keep_head()
local epoch, sequence = position()
set_mark(epoch, sequence)
local applied_epoch, applied = ARGV[5], ARGV[6]
local scopes = applied_epoch == epoch and logged_by_tail(KEYS[3], epoch, tonumber(applied), sequence, 10000)
if applied_epoch == '' then
  applied_epoch, applied = epoch, sequence
end
local field = 'm:' .. ARGV[3]
if term_of(head, field) <= tonumber(ARGV[7]) then
  redis.call('HSET', head, field, table.concat({ARGV[4], applied_epoch, applied, ARGV[7], token}, ' '))
end
-- While invalidations come in quick succession, their tally says how large the fleet is.
local tally = scopes and scopes ~= '' and redis.call('MGET', KEYS[4])[1]
return {epoch, sequence, scopes or false, tally or false}
