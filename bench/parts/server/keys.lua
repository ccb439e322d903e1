-- For wrk: GETs of the keys 0 to N - 1 in turn, where N is the script's argument.
local requests = {}
local position = 0

function init(args)
  for id = 1, tonumber(args[1]) do
    requests[id] = wrk.format("GET", "/api/v1/cache/key-" .. (id - 1))
  end
end

function request()
  position = position % #requests + 1
  return requests[position]
end

function done(summary)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status
  print(string.format('{"requests":%d,"microseconds":%d,"failures":%d}', summary.requests, summary.duration, failures))
end
