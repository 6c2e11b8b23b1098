-- Follows load.lua in the scripts that retry or delete parked messages.

-- unpark makes messages due at once, or puts them in line if their key is busy. Each has its full
-- number of attempts again.
local function unpark(ids)
	for _, id in ipairs(ids) do
		local _, attempts = pending(sub, id)
		redis.call('HSET', sub.excused, id, attempts)
		redis.call('ZREM', sub.parked, id)
		local f, key = failures_of(sub, id), key_of(sub, id)
		f.shared, f.closes = 0, 0
		save_failures(sub, id, f)
		if not key or join_line(sub, key, id) then redis.call('ZADD', sub.retrying, 0, id) end
		sub.notify_work = true
	end
	save(sub)
end
apply_timeouts(sub)
