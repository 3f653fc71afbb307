-- The scopes of the records after `from` up to `to`, 16 hex digits each, as a string for
-- each record. Nothing if one is missing or of an unknown kind, or there are over `limit` scopes.
local function records_between(from, to, limit)
  if to < from or to - from > limit then
    return nil
  end
  local records, scopes = {}, 0
  while from < to do
    local count = math.min(to - from, 256)
    local page = redis.pcall('XRANGE', log, (from + 1) .. '-0', (from + count) .. '-0')
    if #page ~= count then
      return nil
    end
    for _, record in ipairs(page) do
      if record[2][1] ~= 's' then
        return nil
      end
      records[#records + 1] = record[2][2]
      scopes = scopes + #record[2][2] / 16
    end
    if scopes > limit then
      return nil
    end
    from = from + count
  end
  return records
end

-- The same, as one string.
local function logged(from, to, limit)
  local records = records_between(from, to, limit)
  return records and table.concat(records)
end

