-- For wrk: 10,000 keys, chosen at random.
local requests = {}

function init()
  for id = 0, 9999 do
    requests[id + 1] = wrk.format(nil, "/items/" .. id)
  end
end

function request()
  return requests[math.random(#requests)]
end
