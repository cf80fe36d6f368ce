-- Joins a key's queue or renews a place in it. Returns how many are in the way,
-- or -1 to a holder whose place was gone.
local queue, exclusives, leases = KEYS[1], KEYS[2], KEYS[3]
local id, lease, is_exclusive, is_holder = ARGV[1], tonumber(ARGV[2]), ARGV[3] == '1', ARGV[4] == '1'

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local expired = redis.call('ZRANGEBYSCORE', leases, '-inf', now)
-- Redis judges whether it is full by a script's first write, so this comes first.
redis.call('ZADD', leases, now + lease, id)
for _, dead in ipairs(expired) do
  redis.call('ZREM', queue, dead)
  redis.call('ZREM', exclusives, dead)
  if dead ~= id then
    redis.call('ZREM', leases, dead)
  end
end

local place = redis.call('ZSCORE', queue, id)
local was_gone = not place
if was_gone then
  -- A holder's request may be out, so it goes back in front.
  local edge = is_holder and 0 or -1
  place = (redis.call('ZRANGE', queue, edge, edge, 'WITHSCORES')[2] or 0) + (is_holder and -1 or 1)
  redis.call('ZADD', queue, place, id)
  if is_exclusive then
    redis.call('ZADD', exclusives, place, id)
  end
end
for _, key in ipairs(KEYS) do
  redis.call('PEXPIRE', key, lease)
end

if was_gone and is_holder then
  return -1
end
return redis.call('ZCOUNT', is_exclusive and queue or exclusives, '-inf', '(' .. place)
