-- wrk script: each request registers a new page, named after the run and a counter.
local run, count = "", 0
local windows = { 10000, 30000, 36000, 60000, 100000 }

wrk.method = "POST"
wrk.headers["Content-Type"] = "application/json"

function init(args)
  run = args[#args]
end

function request()
  count = count + 1
  local body = string.format('{"name":"%s%010d","window":%d}', run, count, windows[count % #windows + 1])
  return wrk.format(nil, nil, nil, body)
end
