-- Returns whether an entry is first in its lock's queue, with a lease that has not expired. That is
-- what renewing an exclusive entry would prove, for much less work. See lock.lua.
local queue, leases, id = KEYS[1], KEYS[3], ARGV[1]

-- This removes nothing. As a write, it fails on a server that is no longer the primary.
redis.call('ZREM', leases, '')
local seconds, micros = unpack(redis.call('TIME'))
local lease_end = tonumber(redis.call('ZSCORE', leases, id) or 0)
return lease_end > seconds * 1000 + micros / 1000 and redis.call('ZRANGE', queue, '0', '0')[1] == id
