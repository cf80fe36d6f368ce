-- Sets a reservation's record and lease, or deletes one whose time is 0. It leaves
-- another's record alone, and puts back one that Redis has lost.
local own, new, record_time, lease_time = ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local function set(key, value, time)
  if time == '0' then
    redis.call('DEL', key)
  else
    redis.call('SET', key, value, 'PX', time)
  end
end

local found = redis.pcall('GET', KEYS[1])
if not found or found == own then
  set(KEYS[1], new, record_time)
  set(KEYS[2], '', lease_time)
end
