-- Stands before the scripts of a fill. Their stamps are KEYS[first..last], whole cache first, and
-- `stamps` is what MGET gave for those.
--
-- `lasting` has 16 bytes for each: a token that the caller knows to last long enough, or dashes.

local function piece(tokens, i)
  return tokens:sub(i * 16 - 15, i * 16)
end

-- As a stamp follows a record.
local function packed(stamps)
  return (stamps:gsub('%d%d%d%d%d%d%d%d', function(digits)
    return struct.pack('>I4', tonumber(digits, 16))
  end))
end

-- Makes a stamp for each scope that has none. Returns the keys that have to be prolonged.
local function take_stamps(first, last, stamps, lasting, ms)
  local short_lived = {}
  for i = 1, last - first + 1 do
    if stamps[i] ~= piece(lasting, i) then
      if is_token(stamps[i]) then
        short_lived[#short_lived + 1] = KEYS[first + i - 1]
      else
        redis.call('SET', KEYS[first + i - 1], token, 'PX', ms)
        stamps[i] = token
      end
      -- The head has to outlast every entry, as the whole cache's stamp does.
      if i == 1 then
        short_lived[#short_lived + 1] = head
      end
    end
  end
  return short_lived
end

local function prolong(keys, ms)
  for _, key in ipairs(keys) do
    outlive(key, ms)
  end
end

