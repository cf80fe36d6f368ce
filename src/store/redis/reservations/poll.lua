-- Polls a record that had no response when it was read. Returns 'changed' if the record has been
-- replaced or removed, 'running' if its call may still store a response, and otherwise 'final'.
local record, lease, status = KEYS[1], KEYS[2], KEYS[3]
local seen, grace_ttl, status_ttl = ARGV[1], ARGV[2], ARGV[3]

if redis.call('GET', record) ~= seen then
  return 'changed'
elseif redis.call('EXISTS', lease) == 1 then
  return 'running'
elseif redis.call('EXISTS', status) == 1 then
  return 'final'
end

-- The lease has expired. The replica that held it may be dead, or it may have the response but have
-- been unable to reach Redis. So it gets one more lease, as a grace period for storing the
-- response. The DEL comes first so that the script can run when Redis is full.
redis.call('DEL', status)
redis.call('SET', status, 'lapsed', 'PX', status_ttl)
redis.call('SET', lease, '', 'PX', grace_ttl)
return 'running'
