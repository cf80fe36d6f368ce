-- Reserves a key and returns nil; or returns its record, and whether its call still runs.
local record, lease = KEYS[1], KEYS[2]

local found, is_running = redis.pcall('GET', record), redis.call('EXISTS', lease)
if type(found) == 'string' then
  return { found, is_running }
elseif found or is_running == 1 then
  -- The record is of another type, or was evicted from under its call.
  return { '', 0 }
end
redis.call('SET', record, ARGV[1], 'PX', ARGV[2])
redis.call('SET', lease, '', 'PX', ARGV[3])
