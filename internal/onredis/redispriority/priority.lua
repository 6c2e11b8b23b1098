-- One operation on a priority queue.
--
-- ARGV: operation, the queue's name, its channel, the lease in ms, and then the
-- operation's arguments. The reply is a status, and then the operation's results.
--
-- An item's score is its priority. Redis orders equal scores by member, so a member
-- starts with a stamp that falls with each update: among equals, the earliest update wins.
local waiting, stamps, meta, held, leases, names = unpack(KEYS, 1, 6)
local op, name, channel, item = ARGV[1], ARGV[2], ARGV[3], ARGV[5]
local call = redis.call
local now = micros
if op ~= 'update' then despite_maxmemory(meta) end

local function member(id, stamp) return stamp .. ':' .. id end
local function count_at(priority) return call('ZCOUNT', waiting, priority, priority) end

local function insert(id, priority, stamp)
	call('ZADD', waiting, priority, member(id, stamp))
	call('HSET', stamps, id, stamp)
	if count_at(priority) == 1 then call('HINCRBY', meta, 'pools', 1) end
end

local function remove(id, priority, stamp)
	call('ZREM', waiting, member(id, stamp))
	call('HDEL', stamps, id)
	if count_at(priority) == 0 then call('HINCRBY', meta, 'pools', -1) end
end

-- find returns an item's priority and stamp, and its reservation if it has one. That
-- holds the ticket of its lease, the priority and stamp with which the item returns if
-- released, and once it is updated those with which it returns if confirmed.
local function find(id)
	local stamp = call('HGET', stamps, id)
	if stamp then return tonumber(call('ZSCORE', waiting, member(id, stamp))), stamp end
	local reservation = call('HGET', held, id)
	if not reservation then return nil end
	reservation = cmsgpack.unpack(reservation)
	return reservation.priority, reservation.stamp, reservation
end

-- end_reservation ends a reservation. The item returns if it is given a priority.
local function end_reservation(id, reservation, priority, stamp)
	call('HDEL', held, id)
	call('ZREM', leases, reservation.ticket)
	if priority then
		insert(id, priority, stamp)
		notify(channel)
	end
end

-- Every operation first takes back the items whose leases have expired.
for _, ticket in ipairs(call('ZRANGEBYSCORE', leases, 0, now)) do
	local id = string.match(ticket, ':(%d+)')
	local priority, stamp, reservation = find(id)
	if reservation then end_reservation(id, reservation, priority, stamp) else call('ZREM', leases, ticket) end
end

local ops = {}

function ops.update()
	local amount = tonumber(ARGV[6])
	local old, old_stamp, reservation = find(item)
	local priority = (old or 0) + amount
	if priority > 4294967295 then return {'overflow'} end
	local updates = call('HINCRBY', meta, 'updates', 1)
	if updates == 1 then call('SADD', names, name) end
	local stamp = string.format('%016.0f', 9e15 - updates)
	if reservation then
		if amount > 0 then reservation.priority, reservation.stamp = priority, stamp end
		if amount > 0 or not reservation.added then reservation.added, reservation.added_stamp = (reservation.added or 0) + amount, stamp end
		call('HSET', held, item, cmsgpack.pack(reservation))
	elseif not old then
		insert(item, priority, stamp)
		notify(channel)
	elseif amount > 0 then
		remove(item, old, old_stamp)
		insert(item, priority, stamp)
	end
	return {'ok', priority}
end

local function best()
	local top = call('ZREVRANGE', waiting, 0, 0, 'WITHSCORES')
	if #top == 0 then return nil end
	local stamp, id = string.match(top[1], '(%d+):(%d+)')
	return id, tonumber(top[2]), stamp
end

function ops.peek()
	local id, priority = best()
	return {id and 'ok' or 'empty', id, priority}
end

function ops.next()
	local id, priority, stamp = best()
	if not id then return {'empty'} end
	remove(id, priority, stamp)
	return {'ok', id, priority}
end

function ops.reserve()
	local id, priority, stamp = best()
	if not id then return {'empty'} end
	remove(id, priority, stamp)
	local token = math.max(now, (tonumber(call('HGET', meta, 'token')) or 0) + 1)
	local ticket = string.format('%.0f:%s', token, id)
	call('HSET', meta, 'token', token)
	call('HSET', held, id, cmsgpack.pack({ticket = ticket, priority = priority, stamp = stamp}))
	call('ZADD', leases, now + ARGV[4] * 1000, ticket)
	return {'ok', id, priority, token}
end

function ops.settle()
	local priority, stamp, reservation = find(item)
	if not reservation or reservation.ticket ~= ARGV[6] then return {'unheld'} end
	if ARGV[7] == '1' then priority, stamp = reservation.added, reservation.added_stamp end
	end_reservation(item, reservation, priority, stamp)
	return {'ok'}
end

-- check follows each item through a batch's steps, and does none. A step is an item, an amount,
-- and a ticket to confirm or ''. It replies with the index from 0 of a step that fails.
function ops.check()
	local items = {}
	for i = 5, #ARGV, 3 do
		local id, amount, ticket = ARGV[i], tonumber(ARGV[i + 1]), ARGV[i + 2]
		if not items[id] then
			local priority, _, reservation = find(id)
			items[id] = reservation or {priority = priority or 0}
		end
		local it = items[id]
		if ticket == '' then
			it.priority, it.added = it.priority + amount, (it.added or 0) + amount
			if it.priority > 4294967295 then return {'overflow', (i - 5) / 3} end
		elseif ticket == it.ticket then
			items[id] = {priority = it.added or 0}
		else
			return {'unheld', (i - 5) / 3}
		end
	end
	return {'ok'}
end

function ops.score()
	local priority = find(item)
	return {priority and 'ok' or 'missing', priority}
end

function ops.remove()
	local priority, stamp, reservation = find(item)
	if not priority then return {'missing'} end
	if reservation then end_reservation(item, reservation) else remove(item, priority, stamp) end
	return {'ok'}
end

function ops.delete()
	call('UNLINK', waiting, stamps, meta, held, leases)
	call('SREM', names, name)
	return {'ok'}
end

function ops.stats()
	local counts = call('HMGET', meta, 'updates', 'pools')
	return {'ok', call('ZCARD', waiting), call('HLEN', held), counts[1] or 0, counts[2] or 0}
end

local reply = ops[op]()
found_nothing = reply[1] == 'empty'
return reply

