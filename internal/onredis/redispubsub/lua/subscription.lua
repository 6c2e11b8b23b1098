-- Functions for the scripts that touch a durable subscription. They move messages between
-- states and keep the counts right. docs/redis-keys.md describes the keys.
--
-- A message stays in the stream until it is acknowledged or dropped. The messages after
-- the cursor are the backlog. Every other message is pending in the consumer group, which
-- counts its attempts. Its consumer is a member, or "shelf" while the message waits for a
-- retry or is parked (a dead letter). The hash "excused" holds the attempts that do not
-- count toward the limit. Times are the server's, in microseconds.
local now = micros
-- A script drops or moves about a chunk of messages at most, so as not to stall Redis.
local chunk = 1000
local budget = chunk

local function counts_of(sub) return {sub.cursor, sub.bytes, sub.backlog, sub.acked, sub.dropped, sub.unreported} end

-- load_subscription returns the limits, counts and key names of a subscription, or nil.
local function load_subscription(key)
	local fields = redis.call('HMGET', key, 'overflow', 'cursor', 'max_bytes', 'max_age', 'max_attempts',
		'bytes', 'backlog', 'acked', 'dropped', 'unreported')
	if not fields[1] then return nil end
	local sub = {key = key, overflow = fields[1], cursor = fields[2] or '0-0',
		max_bytes = tonumber(fields[3]), max_age = tonumber(fields[4]), max_attempts = tonumber(fields[5]),
		bytes = tonumber(fields[6]) or 0, backlog = tonumber(fields[7]) or 0, acked = tonumber(fields[8]) or 0,
		dropped = tonumber(fields[9]) or 0, unreported = tonumber(fields[10]) or 0,
		stream = key .. ':stream', retrying = key .. ':retrying', parked = key .. ':parked',
		deadlines = key .. ':deadlines', leases = key .. ':leases', members = key .. ':members',
		excused = key .. ':excused'}
	sub.saved = counts_of(sub)
	return sub
end

-- The event 'work' wakes members, and 'room' wakes blocked publishers. The channel's
-- prefix is core.InternalChannelPrefix.
local function notify_waiters(sub, event) notify('__rlite__:' .. sub.key .. ':' .. event) end

-- save stores the counts if they have changed, and sends the notifications that the script
-- has asked for.
local function save(sub)
	local counts, changed = counts_of(sub), false
	for i, count in ipairs(counts) do changed = changed or count ~= sub.saved[i] end
	if changed then
		redis.call('HSET', sub.key, 'cursor', sub.cursor, 'bytes', sub.bytes, 'backlog', sub.backlog,
			'acked', sub.acked, 'dropped', sub.dropped, 'unreported', sub.unreported)
		sub.saved = counts
	end
	if sub.notify_work then notify_waiters(sub, 'work') end
	if sub.notify_room and sub.overflow == 'block' then notify_waiters(sub, 'room') end
end

-- An entry is a stream entry as XRANGE returns it: an id, then a list of fields and values.
local function size_of(entry) return tonumber(entry[2][2]) end
local function time_of(entry) return tonumber(entry[2][4]) end
local function number_of(id) return tonumber(string.sub(id, 1, -3)) end
local function entry_of(sub, id) return redis.call('XRANGE', sub.stream, id, id)[1] end
local function too_old(sub, entry) return sub.max_age > 0 and time_of(entry) + sub.max_age < now end

-- pending returns the consumer that has a message, and its attempts.
local function pending(sub, id)
	local p = redis.call('XPENDING', sub.stream, 'members', id, id, 1)[1]
	if p then return p[2], p[4] end
end

-- pending_counts returns how many messages each consumer has.
local function pending_counts(sub)
	local counts = {}
	for _, c in ipairs(redis.call('XPENDING', sub.stream, 'members')[4] or {}) do counts[c[1]] = tonumber(c[2]) end
	return counts
end

-- first returns the first entry of a sorted set (parked or retrying), or of the backlog if
-- set is false.
local function first(sub, set)
	if not set then
		return sub.backlog > 0 and redis.call('XRANGE', sub.stream, '(' .. sub.cursor, '+', 'COUNT', 1)[1] or nil
	end
	local id = redis.call('ZRANGE', set, 0, 0)[1]
	return id and entry_of(sub, id)
end

-- discard deletes a message that is in set, or first in the backlog if set is false.
local function discard(sub, set, entry)
	if set then
		redis.call('ZREM', set, entry[1])
		redis.call('XACK', sub.stream, 'members', entry[1])
		redis.call('HDEL', sub.excused, entry[1])
	else
		sub.backlog, sub.cursor = sub.backlog - 1, entry[1]
	end
	redis.call('XDEL', sub.stream, entry[1])
	sub.bytes, sub.notify_room, budget = sub.bytes - size_of(entry), true, budget - 1
end

-- drop discards a message, and counts it as a loss to report to a member.
local function drop(sub, set, entry)
	discard(sub, set, entry)
	sub.notify_work = sub.notify_work or sub.unreported == 0
	sub.dropped, sub.unreported = sub.dropped + 1, sub.unreported + 1
end

-- remove_while removes unwanted messages from the front of the parked set, the retrying
-- set and the backlog, in that order, until the budget is spent.
local function remove_while(sub, remove, unwanted)
	for _, set in ipairs({sub.parked, sub.retrying, false}) do
		while budget > 0 do
			local entry = first(sub, set)
			if not entry or not unwanted(entry) then break end
			remove(sub, set, entry)
		end
	end
end

-- expire drops the messages that are past the age limit.
local function expire(sub)
	if sub.overflow == 'drop-oldest' and sub.max_age > 0 then
		remove_while(sub, drop, function(entry) return too_old(sub, entry) end)
	end
end

-- trim drops messages until the rest are within the limit, or only one is left.
local function trim(sub)
	if sub.overflow == 'drop-oldest' and sub.bytes > sub.max_bytes then
		remove_while(sub, drop, function(entry) return sub.bytes > sub.max_bytes and sub.bytes > size_of(entry) end)
	end
end

-- admits reports whether the limits allow need more bytes to be published.
local function admits(sub, need)
	if sub.max_age > 0 and sub.backlog > 0 and too_old(sub, first(sub, false)) then return false end
	return sub.bytes + need <= sub.max_bytes or sub.bytes == 0 and sub.overflow == 'block'
end

-- release takes a message from its member. After a failure it may be parked.
local function release(sub, id, attempts, due, failed)
	redis.call('XCLAIM', sub.stream, 'members', 'shelf', 0, id, 'JUSTID')
	redis.call('ZREM', sub.deadlines, id)
	if not failed then redis.call('HINCRBY', sub.excused, id, 1) end
	if failed and sub.max_attempts > 0 and attempts - (redis.call('HGET', sub.excused, id) or 0) >= sub.max_attempts then
		redis.call('ZADD', sub.parked, number_of(id), id)
	else
		redis.call('ZADD', sub.retrying, due, id)
	end
	sub.bytes, sub.notify_work = sub.bytes + size_of(entry_of(sub, id)), true
end

-- remove_member releases all that a member holds. If it died, the attempts count as failures.
local function remove_member(sub, member, died)
	repeat
		local held = redis.call('XPENDING', sub.stream, 'members', '-', '+', chunk, member)
		for _, p in ipairs(held) do release(sub, p[1], p[4], 0, died) end
	until #held < chunk
	redis.call('XGROUP', 'DELCONSUMER', sub.stream, 'members', member)
	redis.call('ZREM', sub.leases, member)
	redis.call('HDEL', sub.members, member)
end

-- renew_lease renews a member's lease, and registers it if it is new or was taken for dead.
local function renew_lease(sub, member, lease, record)
	if redis.call('ZADD', sub.leases, now + lease, member) == 1 then redis.call('HSET', sub.members, member, record) end
end

-- is_idle reports whether a member holds nothing and is connected, which it shows by
-- subscribing to a channel of its own. Such a member needs no lease, and so writes nothing.
local function is_idle(sub, member)
	if redis.call('XPENDING', sub.stream, 'members', '-', '+', 1, member)[1] then return false end
	return (redis.pcall('PUBSUB', 'NUMSUB', '__rlite__:' .. sub.key .. ':member:' .. member)[2] or 0) > 0
end

-- keep_lease calls renew_lease, unless the lease is fresh or the member is registered and idle.
local function keep_lease(sub, member, lease, record)
	local ends = tonumber(redis.call('ZSCORE', sub.leases, member))
	if not ends or ends <= now + lease * 7 / 8 and not is_idle(sub, member) then renew_lease(sub, member, lease, record) end
end

-- apply_timeouts enforces the leases, the acknowledgement deadlines and the age limit.
local function apply_timeouts(sub)
	for _, member in ipairs(redis.call('ZRANGEBYSCORE', sub.leases, '-inf', now)) do
		if not is_idle(sub, member) then remove_member(sub, member, true) end
	end
	for _, id in ipairs(redis.call('ZRANGEBYSCORE', sub.deadlines, '-inf', now, 'LIMIT', 0, chunk)) do
		local _, attempts = pending(sub, id)
		release(sub, id, attempts, 0, true)
	end
	expire(sub)
end

-- optional_field returns a field that may follow the payload, or ''.
local function optional_field(entry, name)
	local f = entry[2]
	for i = 13, #f, 2 do
		if f[i] == name then return f[i + 1] end
	end
	return ''
end

-- delivery returns the row that parseDeliveries reads: id, time, attempt, kind, pattern,
-- channel, payload and headers.
local function delivery(entry, attempts)
	local f = entry[2]
	return {number_of(entry[1]), time_of(entry), attempts, tonumber(f[6]), f[8], f[10], f[12], optional_field(entry, 'headers')}
end
