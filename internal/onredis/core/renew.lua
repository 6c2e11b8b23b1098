-- Renews the leases of reservations. Each key is a queue's sorted set of leases.
--
-- ARGV: the lease in ms, and then a ticket for each key. The reply is the indexes, from
-- 0, of the tickets whose leases have expired already.
despite_maxmemory(KEYS[1])
local now, lost = micros, {}
for i, leases in ipairs(KEYS) do
	if (tonumber(redis.call('ZSCORE', leases, ARGV[i + 1])) or 0) > now then
		redis.call('ZADD', leases, now + ARGV[1] * 1000, ARGV[i + 1])
	else
		lost[#lost + 1] = i - 1
	end
end
return lost
