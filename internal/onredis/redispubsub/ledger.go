package redispubsub

import "github.com/rlitego/rlite-go/internal/onredis/core"

// ledgerLua starts every script that touches a durable subscription. It moves
// messages between their places and keeps the counts right.
//
// A message stays in the stream until it is acknowledged or dropped. Those after
// the cursor are the backlog. Each of the others is pending in the consumer group,
// which counts its attempts: with a member, or with the consumer "shelf" while it is
// to be retried or is parked. The hash "excused" has the attempts that do not count
// toward the limit. Times are the server's, in microseconds.
const ledgerLua = `
local now = micros
-- A script drops or moves about a chunk of messages at most, so as not to stall Redis.
local chunk = 1000
local budget = chunk

local function open(key)
	local v = redis.call('HMGET', key, 'overflow', 'cursor', 'max_bytes', 'max_age', 'max_attempts',
		'bytes', 'backlog', 'acked', 'dropped', 'unreported')
	if not v[1] then return nil end
	return {key = key, overflow = v[1], cursor = v[2] or '0-0',
		max_bytes = tonumber(v[3]), max_age = tonumber(v[4]), max_attempts = tonumber(v[5]),
		bytes = tonumber(v[6]) or 0, backlog = tonumber(v[7]) or 0, acked = tonumber(v[8]) or 0,
		dropped = tonumber(v[9]) or 0, unreported = tonumber(v[10]) or 0,
		stream = key .. ':stream', retrying = key .. ':retrying', parked = key .. ':parked',
		deadlines = key .. ':deadlines', leases = key .. ':leases', members = key .. ':members',
		excused = key .. ':excused'}
end

local function pulse(l, what) notify('` + core.InternalChannelPrefix + `' .. l.key .. ':' .. what) end

local function save(l)
	redis.call('HSET', l.key, 'cursor', l.cursor, 'bytes', l.bytes, 'backlog', l.backlog,
		'acked', l.acked, 'dropped', l.dropped, 'unreported', l.unreported)
	if l.work then pulse(l, 'work') end
	if l.room and l.overflow == 'block' then pulse(l, 'room') end
end

local function size_of(entry) return tonumber(entry[2][2]) end
local function time_of(entry) return tonumber(entry[2][4]) end
local function number_of(id) return tonumber(string.sub(id, 1, -3)) end
local function entry_of(l, id) return redis.call('XRANGE', l.stream, id, id)[1] end
local function too_old(l, entry) return l.max_age > 0 and time_of(entry) + l.max_age < now end

-- pending returns the consumer that has a message, and its attempts.
local function pending(l, id)
	local p = redis.call('XPENDING', l.stream, 'members', id, id, 1)[1]
	if p then return p[2], p[4] end
end

-- holdings returns how many messages each consumer has.
local function holdings(l)
	local counts = {}
	for _, c in ipairs(redis.call('XPENDING', l.stream, 'members')[4] or {}) do counts[c[1]] = tonumber(c[2]) end
	return counts
end

-- first returns the first entry of a shelf, or of the backlog if shelf is false.
local function first(l, shelf)
	if not shelf then
		return l.backlog > 0 and redis.call('XRANGE', l.stream, '(' .. l.cursor, '+', 'COUNT', 1)[1] or nil
	end
	local id = redis.call('ZRANGE', shelf, 0, 0)[1]
	return id and entry_of(l, id)
end

local function discard(l, shelf, entry)
	if shelf then
		redis.call('ZREM', shelf, entry[1])
		redis.call('XACK', l.stream, 'members', entry[1])
		redis.call('HDEL', l.excused, entry[1])
	else
		l.backlog, l.cursor = l.backlog - 1, entry[1]
	end
	redis.call('XDEL', l.stream, entry[1])
	l.bytes, l.room, budget = l.bytes - size_of(entry), true, budget - 1
end

local function drop(l, shelf, entry)
	discard(l, shelf, entry)
	l.work = l.work or l.unreported == 0
	l.dropped, l.unreported = l.dropped + 1, l.unreported + 1
end

-- remove_while goes through the parked, the retrying and the backlog, oldest first.
local function remove_while(l, remove, unwanted)
	for _, shelf in ipairs({l.parked, l.retrying, false}) do
		while budget > 0 do
			local entry = first(l, shelf)
			if not entry or not unwanted(entry) then break end
			remove(l, shelf, entry)
		end
	end
end

local function expire(l)
	if l.overflow == 'drop-oldest' and l.max_age > 0 then
		remove_while(l, drop, function(entry) return too_old(l, entry) end)
	end
end

-- shed drops messages until the rest are within the limit, or only one is left.
local function shed(l)
	if l.overflow == 'drop-oldest' and l.bytes > l.max_bytes then
		remove_while(l, drop, function(entry) return l.bytes > l.max_bytes and l.bytes > size_of(entry) end)
	end
end

local function admits(l, need)
	if l.max_age > 0 and l.backlog > 0 and too_old(l, first(l, false)) then return false end
	return l.bytes + need <= l.max_bytes or l.bytes == 0 and l.overflow == 'block'
end

-- release takes a message from its member. After a failure it may be parked.
local function release(l, id, attempts, due, failed)
	redis.call('XCLAIM', l.stream, 'members', 'shelf', 0, id, 'JUSTID')
	redis.call('ZREM', l.deadlines, id)
	if not failed then redis.call('HINCRBY', l.excused, id, 1) end
	if failed and l.max_attempts > 0 and attempts - (redis.call('HGET', l.excused, id) or 0) >= l.max_attempts then
		redis.call('ZADD', l.parked, number_of(id), id)
	else
		redis.call('ZADD', l.retrying, due, id)
	end
	l.bytes, l.work = l.bytes + size_of(entry_of(l, id)), true
end

local function dismiss(l, member, died)
	repeat
		local held = redis.call('XPENDING', l.stream, 'members', '-', '+', chunk, member)
		for _, p in ipairs(held) do release(l, p[1], p[4], 0, died) end
	until #held < chunk
	redis.call('XGROUP', 'DELCONSUMER', l.stream, 'members', member)
	redis.call('ZREM', l.leases, member)
	redis.call('HDEL', l.members, member)
end

-- attend renews a member's lease, and enrols it if it is new or was taken for dead.
local function attend(l, member, lease, about)
	if redis.call('ZADD', l.leases, now + lease, member) == 1 then redis.call('HSET', l.members, member, about) end
end

-- tidy brings the subscription up to date with the clock.
local function tidy(l)
	for _, member in ipairs(redis.call('ZRANGEBYSCORE', l.leases, '-inf', now)) do dismiss(l, member, true) end
	for _, id in ipairs(redis.call('ZRANGEBYSCORE', l.deadlines, '-inf', now, 'LIMIT', 0, chunk)) do
		local _, attempts = pending(l, id)
		release(l, id, attempts, 0, true)
	end
	expire(l)
end

-- delivery is what parseDeliveries reads.
local function delivery(entry, attempts)
	local f = entry[2]
	return {number_of(entry[1]), time_of(entry), attempts, tonumber(f[6]), f[8], f[10], f[12]}
end
`

// onLedger starts a script on the subscription at KEYS[1], which returns nil if
// there is none.
const onLedger = ledgerLua + `
local l = open(KEYS[1])
if not l then return nil end
despite_maxmemory(l.key)
`
