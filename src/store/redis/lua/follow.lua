-- Returns the log's epoch and sequence, and the scopes that were logged since a position if it
-- still has them all.
--
-- ARGV[3], ARGV[4]  the epoch and the sequence of that position
local epoch, sequence = find_position()
local scopes = epoch == ARGV[3] and logged(tonumber(ARGV[4]), sequence, 10000)
return {epoch or '', sequence or 0, scopes or false}
