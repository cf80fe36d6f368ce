-- Renews or ends a reservation. Each of its Redis keys is set with the given TTL, or deleted if
-- that TTL is 0. The script restores this call's record if Redis has lost it. It never overwrites
-- another call's record: it returns 1 if it finds one, and otherwise nil.
local record, lease, status = KEYS[1], KEYS[2], KEYS[3]
local own, new, record_ttl, lease_ttl, status_ttl = unpack(ARGV)

local function set(key, value, time)
  if time == '0' then
    redis.call('DEL', key)
  else
    redis.call('SET', key, value, 'PX', time)
  end
end

-- Ignore a renewal that the network delayed until after the reservation ended.
if redis.call('GET', status) == 'ended' and lease_ttl ~= '0' then
  return
end

-- Redis checks maxmemory only at a script's first write, and always allows a delete. Deleting first
-- therefore lets the whole script run when Redis is full.
redis.call('DEL', status)
set(status, 'ended', status_ttl)

local found = redis.pcall('GET', record)
if not found or found == own then
  set(record, new, record_ttl)
  set(lease, '', lease_ttl)
elseif found ~= new then
  return 1
end
