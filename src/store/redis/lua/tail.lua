-- The tail is a copy of the log's latest records, in blocks. Every member reads those records, and
-- from the stream each would cost each member a few microseconds. docs/format.md has its layout.
local BLOCK_RECORDS, BLOCK_BYTES, BLOCKS, TAIL_TTL = 64, 8192, 160, 5000
-- Fewer records than this are as quick to read from the stream.
local FEW_RECORDS = 3

-- The records after `before` up to `last`, which are the start of one block, each followed by a
-- space. Those that the tail at `key` lacks come from the stream, and are added to it.
local function read_block(key, epoch, before, last, limit)
  local field = string.format('%d', before / BLOCK_RECORDS % BLOCKS)
  local answer = redis.pcall('HMGET', key, field)
  if answer.err then
    redis.call('DEL', key)
  end
  local block = answer[1] or ''
  local its_epoch, its_before, its_last, start = block:match('^(%d+) (%d+) (%d+) ()')
  its_before, its_last = tonumber(its_before), tonumber(its_last)
  local records, known = '', before
  if its_epoch == epoch and its_before == before and before < its_last and its_last <= last then
    records, known = block:sub(start), its_last
  end
  if known < last then
    local more = records_between(known, last, limit)
    if not more then
      return nil
    end
    records = records .. table.concat(more, ' ') .. ' '
    if #records <= BLOCK_BYTES then
      redis.call('HSET', key, field, string.format('%s %d %d ', epoch, before, last) .. records)
      redis.call('PEXPIRE', key, TAIL_TTL)
    end
  end
  return records
end

local function skip_records(records, count)
  local space = 0
  for _ = 1, count do
    space = space and records:find(' ', space + 1, true)
  end
  return space and records:sub(space + 1)
end

-- As `logged`, up to the log's end, but that a space may follow any record.
local function logged_by_tail(key, epoch, from, to, limit)
  if to - from < FEW_RECORDS or to - from > limit then
    return logged(from, to, limit)
  end
  local parts, length = {}, 0
  for before = from - from % BLOCK_RECORDS, to - 1, BLOCK_RECORDS do
    local records = read_block(key, epoch, before, math.min(before + BLOCK_RECORDS, to), limit)
    records = records and skip_records(records, from - before)
    if not records then
      -- What is missing or too long may lie before `from`.
      return logged(from, to, limit)
    end
    parts[#parts + 1], length = records, length + #records
    if length > 17 * limit then
      return nil
    end
  end
  return table.concat(parts)
end

