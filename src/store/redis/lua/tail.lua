-- The tail is a copy of the log's latest records, in blocks. Every member reads those records, and
-- from the stream each would cost each member a few microseconds. docs/contributing/format.md has its layout.
local BLOCK_RECORDS, BLOCK_BYTES, BLOCKS, TAIL_TTL = 64, 8192, 160, 5000
-- Fewer records than this are as quick to read from the stream.
local FEW_RECORDS = 3

-- The records after `from` up to `to` from the stream, each followed by a space.
local function read_stream(from, to, limit)
  local records = records_between(from, to, limit)
  return records and table.concat(records, ' ') .. ' '
end

-- The same for the start of one block, from the tail at `key`. It adds the records that the tail
-- lacks. A block that is too long, or whose start the stream has lost, is noted as having none.
local function read_block(key, epoch, before, last)
  local field = string.format('%d', before / BLOCK_RECORDS % BLOCKS)
  local answer = redis.pcall('HMGET', key, field)
  if answer.err then
    redis.call('DEL', key)
  end
  local block = answer[1] or ''
  local its_epoch, its_before, its_last, start = block:match('^(%d+) (%d+) (%d+) ()')
  its_before, its_last = tonumber(its_before), tonumber(its_last)
  local records, known = '', before
  if its_epoch == epoch and its_before == before and its_last <= last then
    if its_last <= before then
      return nil
    end
    records, known = block:sub(start), its_last
  end
  if known == last then
    return records
  end
  local more = read_stream(known, last, BLOCK_BYTES / 16)
  records = more and #records + #more <= BLOCK_BYTES and records .. more
  local heading = string.format('%s %d %d ', epoch, before, records and last or before)
  redis.call('HSET', key, field, heading .. (records or ''))
  redis.call('PEXPIRE', key, TAIL_TTL)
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
    local last = math.min(before + BLOCK_RECORDS, to)
    local block = read_block(key, epoch, before, last)
    local records = block and skip_records(block, from - before)
      or read_stream(math.max(from, before), last, limit)
    if not records then
      return nil
    end
    parts[#parts + 1], length = records, length + #records
    if length > 17 * limit then
      return nil
    end
  end
  return table.concat(parts)
end

