-- Adds an entry to a lock's queue, or renews the entry's lease. Returns two numbers. The first counts
-- the conflicting entries ahead of it, so 0 means that it holds the lock. The second is how many
-- microseconds ago a conflicting holder may last have written.
--
-- `if_missing` says what to do if the entry is not in the queue or its lease has expired: 'back'
-- adds it at the back, 'front' adds it at the front, and 'fail' returns -1.
--
-- Only a lock that records writes has the Redis key `writes`. For each mode, it has the time until
-- which a holder may have written, and it lasts for `memory` milliseconds after that.
--
-- Numbers are passed to Redis as strings where they can be, because it is slow to format them.
local queue, exclusives, leases, writes = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local id, lease, mode, if_missing = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local may_be_writing, memory = ARGV[5] == '1', tonumber(ARGV[6])
local is_exclusive = mode == 'exclusive'
local entry_keys = {queue, exclusives, leases}

local time = redis.call('TIME')
local micros = time[1] * 1000000 + time[2]
local now = math.floor(micros / 1000)
local lapsed = redis.call('ZRANGEBYSCORE', leases, '-inf', now)
-- Redis checks maxmemory only at a script's first write, and always allows a delete. Deleting first
-- therefore lets the whole script run when Redis is full. No entry has this id. Removing a real one
-- could delete the Redis key, which cannot be created again while its hash slot is moving.
redis.call('ZREM', leases, '')
for _, dead in ipairs(lapsed) do
  for _, key in ipairs(entry_keys) do
    redis.call('ZREM', key, dead)
  end
end

local position = redis.call('ZSCORE', queue, id)
if not position then
  if if_missing == 'fail' then
    return {-1, 0}
  end
  local edge, step = '-1', 1
  if if_missing == 'front' then
    edge, step = '0', -1
  end
  position = (redis.call('ZRANGE', queue, edge, edge, 'WITHSCORES')[2] or 0) + step
  redis.call('ZADD', queue, position, id)
  if is_exclusive then
    redis.call('ZADD', exclusives, position, id)
  end
end
redis.call('ZADD', leases, now + lease, id)
for _, key in ipairs(entry_keys) do
  redis.call('PEXPIRE', key, lease)
end
local ahead = redis.call('ZCOUNT', is_exclusive and queue or exclusives, '-inf', '(' .. position)
if not writes then
  return {ahead, 0}
end

local last_write
if is_exclusive then
  last_write = redis.call('ZRANGE', writes, '-1', '-1', 'WITHSCORES')[2]
else
  last_write = redis.call('ZSCORE', writes, 'exclusive')
end
if may_be_writing then
  -- The holder may die, so its write counts until its lease ends. Unlocking corrects that.
  redis.call('ZADD', writes, micros + lease * 1000, mode)
elseif not last_write then
  -- Like the other Redis keys, this one must exist for the holder to work while its hash slot moves.
  redis.call('ZADD', writes, '0', mode)
end
redis.call('PEXPIRE', writes, lease + memory)
return {ahead, math.max(0, math.min(micros - (last_write or 0), memory * 1000))}
