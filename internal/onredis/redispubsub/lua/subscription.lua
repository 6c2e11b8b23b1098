-- Functions for the scripts that touch a durable subscription. They move messages between
-- states and keep the counts right. docs/redis-keys.md describes the keys.
--
-- A message stays in the stream until it is acknowledged or dropped. The messages after
-- the cursor are the backlog. Every other message is pending in the consumer group, which
-- counts its attempts. Its consumer is a member, or "shelf" while the message waits for a
-- retry or for its key, or is parked (a dead letter). The hash "excused" holds the attempts
-- that do not count toward the limit, and "failures" what else is known of them. Times are the server's, in microseconds.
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
		excused = key .. ':excused', blocked = key .. ':blocked'}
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

-- first returns the first entry of a sorted set (parked, retrying or blocked), or of the backlog if
-- set is false.
local function first(sub, set)
	if not set then
		return sub.backlog > 0 and redis.call('XRANGE', sub.stream, '(' .. sub.cursor, '+', 'COUNT', 1)[1] or nil
	end
	local id = redis.call('ZRANGE', set, 0, 0)[1]
	return id and entry_of(sub, id)
end

-- oldest_undelivered returns the first entry of the backlog, with the messages that wait for their key.
local function oldest_undelivered(sub) return first(sub, sub.blocked) or first(sub, false) end

-- discard deletes a message that is in set, or first in the backlog if set is false.
local function discard(sub, set, entry)
	if set then
		redis.call('ZREM', set, entry[1])
		redis.call('XACK', sub.stream, 'members', entry[1])
		redis.call('HDEL', sub.excused, entry[1])
		redis.call('HDEL', sub.key .. ':failures', entry[1])
		forget_key(sub, entry[1])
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

-- remove_while removes unwanted messages from the front of the parked, retrying and
-- blocked sets and the backlog, in that order, until the budget is spent.
local function remove_while(sub, remove, unwanted)
	for _, set in ipairs({sub.parked, sub.retrying, sub.blocked, false}) do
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
	local oldest = sub.max_age > 0 and oldest_undelivered(sub)
	if oldest and too_old(sub, oldest) then return false end
	return sub.bytes + need <= sub.max_bytes or sub.bytes == 0 and sub.overflow == 'block'
end

-- failures_of returns what a message's attempts have left: the failures that it has shared with
-- other messages, the closes of its members, and its last error with the time.
local function failures_of(sub, id)
	local packed = redis.call('HGET', sub.key .. ':failures', id)
	local f = packed and cmsgpack.unpack(packed) or {0, 0, '', 0}
	return {shared = f[1], closes = f[2], error = f[3], time = f[4]}
end

local function save_failures(sub, id, f)
	redis.call('HSET', sub.key .. ':failures', id, cmsgpack.pack({f.shared, f.closes, f.error, f.time}))
end

local function counted(sub, id, attempts) return attempts - (redis.call('HGET', sub.excused, id) or 0) end
local function used_up(sub, failures) return sub.max_attempts > 0 and failures >= sub.max_attempts end

-- acknowledge removes a message that a member holds.
local function acknowledge(sub, id, attempts, has_deadline)
	redis.call('XACK', sub.stream, 'members', id)
	redis.call('XDEL', sub.stream, id)
	if has_deadline then redis.call('ZREM', sub.deadlines, id) end
	if attempts > 1 then
		redis.call('HDEL', sub.excused, id)
		redis.call('HDEL', sub.key .. ':failures', id)
	end
	forget_key(sub, id)
	sub.acked = sub.acked + 1
end

-- shelve takes a message from its member, to be retried at the time due, or parked if that is nil.
local function shelve(sub, id, due)
	redis.call('XCLAIM', sub.stream, 'members', 'shelf', 0, id, 'JUSTID')
	redis.call('ZREM', sub.deadlines, id)
	if due then
		redis.call('ZADD', sub.retrying, due, id)
	else
		redis.call('ZADD', sub.parked, number_of(id), id)
		leave_line(sub, id)
	end
	sub.bytes, sub.notify_work = sub.bytes + size_of(entry_of(sub, id)), true
end

-- excuse is shelve for an attempt that does not count.
local function excuse(sub, id)
	redis.call('HINCRBY', sub.excused, id, 1)
	shelve(sub, id, 0)
end

-- fail is shelve for a failure that the member has reported.
local function fail(sub, id, attempts, due, reason)
	local f = failures_of(sub, id)
	f.shared, f.error, f.time = 0, reason, now
	save_failures(sub, id, f)
	shelve(sub, id, not used_up(sub, counted(sub, id, attempts)) and due or nil)
end

-- take_back is shelve for a member that has closed, died or missed a deadline. several is whether it
-- held other messages too. internal/engine/attempts.go has the rules.
local function take_back(sub, id, attempts, reason, several)
	local f = failures_of(sub, id)
	if reason == CLOSED and f.closes < FREE_CLOSES then
		f.closes = f.closes + 1
		excuse(sub, id)
	elseif several then
		f.shared, f.error, f.time = f.shared + 1, reason, now
		excuse(sub, id)
	else
		f.error, f.time = reason, now
		shelve(sub, id, not used_up(sub, counted(sub, id, attempts) + f.shared) and 0 or nil)
	end
	save_failures(sub, id, f)
end

-- A member's state lasts until its next delivery. It is 'isolating' if it must hold its message
-- alone, and 'overdue' if it has missed a deadline while it held several.
local function state_of(sub, member) return redis.call('HGET', sub.key .. ':states', member) end
local function held_several(sub, member, count) return count > 1 or state_of(sub, member) == 'overdue' end

-- wake_if_drained is for a member that has settled all it held. It may have been waiting for that,
-- because of a suspect.
local function wake_if_drained(sub, member)
	sub.notify_work = sub.notify_work or state_of(sub, member) == 'isolating'
		or redis.call('ZRANGEBYSCORE', sub.retrying, 0, 0, 'LIMIT', 0, 1)[1] ~= nil
end

-- remove_member takes back all that a member holds.
local function remove_member(sub, member, reason)
	local several
	repeat
		local held = redis.call('XPENDING', sub.stream, 'members', '-', '+', chunk, member)
		several = several or held_several(sub, member, #held)
		for _, p in ipairs(held) do take_back(sub, p[1], p[4], reason, several) end
	until #held < chunk
	redis.call('XGROUP', 'DELCONSUMER', sub.stream, 'members', member)
	redis.call('ZREM', sub.leases, member)
	redis.call('HDEL', sub.members, member)
	redis.call('HDEL', sub.key .. ':states', member)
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
		if not is_idle(sub, member) then remove_member(sub, member, DIED) end
	end
	local held
	for _, id in ipairs(redis.call('ZRANGEBYSCORE', sub.deadlines, '-inf', now, 'LIMIT', 0, chunk)) do
		held = held or pending_counts(sub)
		local member, attempts = pending(sub, id)
		local several = held_several(sub, member, held[member])
		if several then redis.call('HSET', sub.key .. ':states', member, 'overdue') end
		take_back(sub, id, attempts, DEADLINE, several)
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

-- redelivery is delivery for a message that may have failed before, with its failures f. The row goes on
-- with the earlier attempts that count, the last error and its time.
local function redelivery(sub, entry, attempts, f)
	local row = delivery(entry, attempts)
	row[9], row[10], row[11] = math.max(counted(sub, entry[1], attempts) - 1, 0), f.error, f.time
	return row
end
