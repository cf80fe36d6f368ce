-- Reserves a free idempotency key and returns nil. If it is taken, returns the stored record.
local record, lease, status = KEYS[1], KEYS[2], KEYS[3]
local own, record_ttl, lease_ttl = ARGV[1], ARGV[2], ARGV[3]

-- The network may delay this script until its sender has given up and freed the idempotency key. In
-- that case the script must reserve nothing. It still returns nil, but nobody reads that reply.
if redis.call('GET', status) then
  return
end

local found = redis.pcall('GET', record)
if type(found) == 'string' then
  return found
elseif found or redis.call('EXISTS', lease) == 1 then
  -- The record's Redis key is not a string, or Redis evicted it while its call is still running.
  return ''
end
redis.call('SET', record, own, 'PX', record_ttl)
redis.call('SET', lease, '', 'PX', lease_ttl)
