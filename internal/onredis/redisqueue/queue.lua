-- One operation on a bounded queue of the pressure protocol.
--
-- ARGV: operation, the queue's id or 0, the channels for items and for room, the
-- client's name, the lease in ms, and then the operation's arguments. The reply is a
-- status, the queue's id, and then the operation's results.
--
-- In the protocol a client takes the producer's or the consumer's token, acts, and puts
-- the token back. A script is atomic, so it only checks that the token is there. An
-- rlite client therefore never dies while it holds a token.
local list, bound_key, producer, consumer, producer_free, consumer_free, not_full, closed,
	produced_messages, produced_bytes, consumed_messages, consumed_bytes = unpack(KEYS, 1, 12)
-- These keys are not in the protocol. Items are numbered as they are reserved, and
-- returned has the numbers of those that are back at the front of the list.
local meta, held, leases, returned = unpack(KEYS, 13, 16)
local op, wanted_id, items_channel, room_channel, client = ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4], ARGV[5]
local call = redis.call
local now = micros
if op ~= 'put' and op ~= 'create' then despite_maxmemory(meta) end
local lease_end = now + ARGV[6] * 1000

local function exists(key) return call('EXISTS', key) == 1 end
local function counter(key) return tonumber(call('GET', key)) or 0 end
local function field(name) return tonumber(call('HGET', meta, name)) end
local function roles_free() return exists(producer_free) and exists(consumer_free) end
local function delete_all_keys() call('UNLINK', unpack(KEYS, 1, 16)) end
local function delete_own_keys() call('UNLINK', meta, held, leases, returned) end

local function wake_all()
	notify(items_channel)
	notify(room_channel)
end

local bound = call('GET', bound_key)
if not bound then
	-- A Delete that had to wait for other clients is finished by whoever comes next.
	local deadline = field('deleting')
	if not deadline then
		if exists(meta) then delete_own_keys() end
	elseif roles_free() or now >= deadline then
		delete_all_keys()
	elseif op == 'create' or op == 'sweep' then
		found_nothing = true
		return {'busy', 0}
	end
	if op == 'sweep' then
		return {'ok', 0}
	elseif op ~= 'create' then
		return {wanted_id == 0 and 'missing' or 'deleted', 0}
	end
	call('SET', bound_key, ARGV[7])
	call('UNLINK', list, unpack(KEYS, 3, 16))
	for _, key in ipairs({producer_free, consumer_free, not_full}) do call('LPUSH', key, 0) end
	call('HSET', meta, 'id', now)
	return {'ok', 0}
elseif op == 'create' then
	return {'exists', 0}
elseif op == 'sweep' then
	return {'ok', 0}
elseif not string.match(bound, '^%d+$') then
	if op ~= 'delete' then return {'malformed', 0} end
	bound = 0
end
local limit = tonumber(bound)

-- Other clients know nothing of ids. A count that has fallen shows that they have
-- deleted the queue and made another.
local state = call('HMGET', meta, 'id', 'deleting', 'produced', 'consumed', 'reserved')
local id, reserved = tonumber(state[1]), tonumber(state[5]) or 0
local produced, consumed = counter(produced_messages), counter(consumed_messages)
if not id or state[2] or produced < (tonumber(state[3]) or 0) or consumed < (tonumber(state[4]) or 0) then
	delete_own_keys()
	id, reserved, state = now, 0, {}
	call('HSET', meta, 'id', id)
end
if wanted_id ~= 0 and wanted_id ~= id then return {'deleted', 0} end
for _ = 1, math.min(consumed - (tonumber(state[4]) or 0), call('ZCARD', returned)) do
	call('ZPOPMIN', returned) -- another client has taken it
end

local function length() return call('LLEN', list) + reserved end
local function room() return limit == 0 and math.huge or math.max(limit - length(), 0) end

-- A counter that another client has corrupted must not fail a script that has moved items.
local function count(messages_key, bytes_key, items, first, last)
	local bytes = 0
	for i = first, last do bytes = bytes + #items[i] end
	redis.pcall('INCRBY', messages_key, last - first + 1)
	redis.pcall('INCRBY', bytes_key, bytes)
end

local function consume(items, n)
	if n == 0 then return end
	count(consumed_messages, consumed_bytes, items, 1, n)
	if room() > 0 and not exists(not_full) then call('LPUSH', not_full, 0) end
	if limit > 0 then notify(room_channel) end
end

-- end_reservation ends a reservation, and adds all but its first n items to back.
local function end_reservation(token, n, back)
	local reservation = call('HGET', held, token)
	call('ZREM', leases, token)
	if not reservation then return {} end
	local numbers, items = cmsgpack.unpack(reservation)
	call('HDEL', held, token)
	reserved = call('HINCRBY', meta, 'reserved', 0 - #items)
	for i = n + 1, #items do back[#back + 1] = {numbers[i], items[i]} end
	return items
end

-- restore puts items at the front, behind any older ones that came back before.
local function restore(back)
	local newest = 0
	for _, entry in ipairs(back) do newest = math.max(newest, entry[1]) end
	for _, number in ipairs(call('ZRANGEBYSCORE', returned, 0, newest)) do
		local item = call('RPOP', list)
		call('ZREM', returned, number)
		if item then back[#back + 1] = {tonumber(number), item} end
	end
	table.sort(back, function(a, b) return a[1] > b[1] end)
	for _, entry in ipairs(back) do
		call('RPUSH', list, entry[2])
		call('ZADD', returned, entry[1], entry[1])
	end
	notify(items_channel)
end

-- Every operation first takes back the items whose leases have expired.
local expired = call('ZRANGEBYSCORE', leases, 0, now)
if #expired > 0 then
	local back = {}
	for _, token in ipairs(expired) do end_reservation(token, 0, back) end
	restore(back)
end

local ops = {}

-- put is given how many items the caller has left, and some of them. It replies with
-- how many went in, and for how many of the others there is room.
function ops.put()
	local left, fit = tonumber(ARGV[7]), room()
	if exists(closed) then return {'closed', id} end
	if left == 0 then return {'ok', id} end
	if fit == 0 then return {'full', id} end
	if not exists(producer_free) or not exists(not_full) then return {'busy', id} end
	local n = math.min(fit, #ARGV - 7)
	if n > 0 then
		for i = 8, 7 + n, 1000 do call('LPUSH', list, unpack(ARGV, i, math.min(i + 999, 7 + n))) end
		call('SET', producer, client)
		count(produced_messages, produced_bytes, ARGV, 8, 7 + n)
		if n == fit then call('DEL', not_full) end
		notify(items_channel)
	end
	return {n == left and 'ok' or n == fit and 'full' or 'more', id, n, math.min(fit, left) - n}
end

-- take replies with a token, which is 0 unless it reserves, and the items.
local function take(reserve)
	if not exists(list) then return {exists(closed) and reserved == 0 and 'closed' or 'empty', id} end
	if not exists(consumer_free) then return {'busy', id} end
	local items, bytes, token = {}, 0, 0
	for i = 1, math.min(tonumber(ARGV[7]), call('LLEN', list)) do
		items[i] = call('RPOP', list)
		bytes = bytes + #items[i]
		if bytes >= 1048576 then break end
	end
	call('SET', consumer, client)
	local old = call('ZPOPMIN', returned, #items)
	if reserve then
		local numbers, last = {}, call('HINCRBY', meta, 'number', #items)
		for i = 1, #items do numbers[i] = tonumber(old[2 * i]) or last - #items + i end
		token = math.max(now, (field('token') or 0) + 1)
		reserved = reserved + #items
		call('HSET', meta, 'token', token, 'reserved', reserved)
		call('HSET', held, token, cmsgpack.pack(numbers, items))
		call('ZADD', leases, lease_end, token)
	else
		consume(items, #items)
	end
	local reply = {'ok', id, token}
	for i, item in ipairs(items) do reply[3 + i] = item end
	return reply
end

function ops.get() return take(false) end
function ops.reserve() return take(true) end

function ops.peek()
	local items, reply = call('LRANGE', list, 0 - ARGV[7], -1), {'ok', id}
	if #items == 0 then return {exists(closed) and reserved == 0 and 'closed' or 'empty', id} end
	for i = #items, 1, -1 do reply[#reply + 1] = items[i] end
	return reply
end

function ops.settle()
	local n, back = tonumber(ARGV[8]), {}
	local items = end_reservation(ARGV[7], n, back)
	if #items == 0 then return {'unheld', id} end
	restore(back)
	consume(items, n)
	return {'ok', id}
end

-- check tells whether a batch's steps can be done, and does none. It is given how many items need
-- room and how many the steps confirm, and then each step's queue id or 0, and its token or 0 for a
-- put. It replies with the index from 0 of a step that fails, or else with how many items fit.
function ops.check()
	local puts, confirmed, is_closed = tonumber(ARGV[7]), tonumber(ARGV[8]), exists(closed)
	for i = 9, #ARGV, 2 do
		local token, step = ARGV[i + 1], (i - 9) / 2
		if ARGV[i] ~= '0' and tonumber(ARGV[i]) ~= id then return {'deleted', id, step} end
		if token == '0' and is_closed then return {'closed', id, step} end
		if token ~= '0' and call('HEXISTS', held, token) == 0 then return {'unheld', id, step} end
	end
	if puts == 0 then return {'ok', id} end
	if limit > 0 then
		local fit = math.max(limit - length() + confirmed, 0)
		if puts > limit then return {'never', id, limit} end
		if puts > fit then return {'full', id, fit} end
	end
	return {exists(producer_free) and (confirmed > 0 or exists(not_full)) and 'ok' or 'busy', id}
end

function ops.close()
	if exists(closed) then return {'closed', id} end
	if not exists(producer_free) then return {'busy', id} end
	call('SET', producer, client)
	call('LPUSH', closed, 0, 0)
	wake_all()
	return {'ok', id}
end

function ops.delete()
	wake_all()
	if roles_free() then
		delete_all_keys()
		return {'ok', id}
	end
	call('DEL', bound_key)
	if not exists(not_full) then call('LPUSH', not_full, 0) end
	call('LPUSH', closed, 0, 0)
	delete_own_keys()
	call('HSET', meta, 'deleting', lease_end)
	return {'busy', id}
end

function ops.info()
	return {'ok', id, bound, length(), reserved, call('EXISTS', closed),
		produced, counter(produced_bytes), consumed, counter(consumed_bytes),
		call('GET', producer) or '', call('GET', consumer) or ''}
end

local reply = ops[op]()
found_nothing = op ~= 'delete' and (reply[1] == 'empty' or reply[1] == 'busy' or reply[1] == 'full' and not reply[3])
if op ~= 'delete' then
	produced, consumed = counter(produced_messages), counter(consumed_messages)
	if produced ~= (tonumber(state[3]) or 0) or consumed ~= (tonumber(state[4]) or 0) then
		redis.pcall('HSET', meta, 'produced', produced, 'consumed', consumed)
	end
end
return reply
