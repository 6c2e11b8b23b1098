-- Follows load.lua in the scripts that retry parked messages.

-- unpark makes messages due at once, each with its full number of attempts again.
local function unpark(ids)
	for _, id in ipairs(ids) do
		local _, attempts = pending(sub, id)
		redis.call('HSET', sub.excused, id, attempts)
		redis.call('ZREM', sub.parked, id)
		redis.call('ZADD', sub.retrying, 0, id)
		sub.notify_work = true
	end
	save(sub)
end
apply_timeouts(sub)
