-- Removes an entry from a lock's queue, and records when its write ended. See lock.lua.
local writes = KEYS[4]
local id, mode, may_have_written, memory = ARGV[1], ARGV[2], ARGV[3] == '1', ARGV[4]

for index = 1, 3 do
  redis.call('ZREM', KEYS[index], id)
end
if writes and may_have_written then
  local time = redis.call('TIME')
  redis.call('ZADD', writes, time[1] * 1000000 + time[2], mode)
  redis.call('PEXPIRE', writes, memory)
end
