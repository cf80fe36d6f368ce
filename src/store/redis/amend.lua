-- Renews or ends a reservation, by setting each of its keys, or deleting one whose
-- time is 0. It leaves another call's record alone, and restores one that Redis has lost.
local record, lease, status = KEYS[1], KEYS[2], KEYS[3]
local own, new, record_time, lease_time, status_time = unpack(ARGV)

local function set(key, value, time)
  if time == '0' then
    redis.call('DEL', key)
  else
    redis.call('SET', key, value, 'PX', time)
  end
end

-- The network may deliver a renewal after the reservation has ended.
if redis.call('GET', status) == 'ended' and lease_time ~= '0' then
  return
end

-- Redis checks maxmemory only at a script's first write. Deleting first lets the rest
-- run when it is full.
redis.call('DEL', status)
set(status, 'ended', status_time)

local found = redis.pcall('GET', record)
if not found or found == own then
  set(record, new, record_time)
  set(lease, '', lease_time)
end
