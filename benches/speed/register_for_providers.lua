-- wrk script: each request registers a new page under the prefix of the next of 1,000 providers.
local token, run, count = "", "", 0
local windows = { 10000, 30000, 36000, 60000, 100000 }

wrk.method = "POST"
wrk.headers["Content-Type"] = "application/json"

function init(args)
  token, run = args[#args - 1], args[#args]
end

function request()
  count = count + 1
  local provider, window = count % 1000, windows[count % #windows + 1]
  wrk.headers["Authorization"] = "Bearer " .. string.format(token, provider)
  local body = string.format('{"name":"page-%012d%s%d","window":%d}', provider, run, count, window)
  return wrk.format(nil, nil, nil, body)
end
