-- Adds an entry to a lock's queue, or renews the entry's lease. Returns the number of conflicting
-- entries ahead of it, so 0 means that it holds the lock.
--
-- `if_missing` says what to do if the entry is not in the queue or its lease has expired: 'back'
-- adds it at the back, 'front' adds it at the front, and 'fail' returns -1.
local queue, exclusives, leases = KEYS[1], KEYS[2], KEYS[3]
local id, lease, is_exclusive, if_missing = ARGV[1], tonumber(ARGV[2]), ARGV[3] == '1', ARGV[4]

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local lapsed = redis.call('ZRANGEBYSCORE', leases, '-inf', now)
-- Redis checks maxmemory only at a script's first write, and always allows a delete. Deleting first
-- therefore lets the whole script run when Redis is full. No entry has this id. Removing a real one
-- could delete the Redis key, which cannot be created again while its hash slot is moving.
redis.call('ZREM', leases, '')
for _, dead in ipairs(lapsed) do
  for _, key in ipairs(KEYS) do
    redis.call('ZREM', key, dead)
  end
end

local position = redis.call('ZSCORE', queue, id)
if not position then
  if if_missing == 'fail' then
    return -1
  end
  local edge, step = -1, 1
  if if_missing == 'front' then
    edge, step = 0, -1
  end
  position = (redis.call('ZRANGE', queue, edge, edge, 'WITHSCORES')[2] or 0) + step
  redis.call('ZADD', queue, position, id)
  if is_exclusive then
    redis.call('ZADD', exclusives, position, id)
  end
end
redis.call('ZADD', leases, now + lease, id)
for _, key in ipairs(KEYS) do
  redis.call('PEXPIRE', key, lease)
end

return redis.call('ZCOUNT', is_exclusive and queue or exclusives, '-inf', '(' .. position)
