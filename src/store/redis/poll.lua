-- Says what became of a record that had no response: 'changed', 'running' or 'final'.
local record, lease, status = KEYS[1], KEYS[2], KEYS[3]
local seen, grace_time, status_time = ARGV[1], ARGV[2], ARGV[3]

if redis.call('GET', record) ~= seen then
  return 'changed'
elseif redis.call('EXISTS', lease) == 1 then
  return 'running'
elseif redis.call('EXISTS', status) == 1 then
  return 'final'
end

-- The lease has lapsed. Its replica may be dead, or may have the response and have
-- been unable to reach Redis until now. So it gets one more lease to store it in.
-- The DEL lets the script run on a full Redis.
redis.call('DEL', status)
redis.call('SET', status, 'lapsed', 'PX', status_time)
redis.call('SET', lease, '', 'PX', grace_time)
return 'running'
