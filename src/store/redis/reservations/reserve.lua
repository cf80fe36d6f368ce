-- Reserves a free idempotency key and returns nil. If it is taken, returns the stored record.
local record, lease, status = KEYS[1], KEYS[2], KEYS[3]
local own, record_time, lease_time = ARGV[1], ARGV[2], ARGV[3]

-- The network may delay this script until its sender has given up and freed the idempotency key. In
-- that case the script must reserve nothing, and nobody is waiting for its reply.
if redis.call('GET', status) then
  return
end

local found = redis.pcall('GET', record)
if found == own then
  -- A cluster client sent this script again, because the first reply was lost.
  return
elseif type(found) == 'string' then
  return found
elseif found or redis.call('EXISTS', lease) == 1 then
  -- The record's Redis key is not a string, or Redis evicted it while its call is still running.
  return ''
end
redis.call('SET', record, own, 'PX', record_time)
redis.call('SET', lease, '', 'PX', lease_time)
