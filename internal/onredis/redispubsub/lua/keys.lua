-- Order by key. Among a key's messages that have left the backlog and are not parked, one is the head:
-- a member holds it, or it waits for a retry, or it is ready. The others are in line behind it.
-- Those and the ready ones are the blocked messages.
--
--   :keyed    hash: id -> key, of every pending message that has a key
--   :heads    hash: key -> id
--   :lines    sorted set of line_entry, in the order of the bytes
--   :blocked, :ready    sorted sets of ids, by number

-- key_in returns the key among encoded headers, or nil. It is engine.CutKey.
local function key_in(headers)
	if headers:byte(1) ~= 0 then return nil end
	local start, size = 3, headers:byte(2)
	if size >= 128 then start, size = 4, size - 128 + 128 * headers:byte(3) end
	return headers:sub(start, start + size - 1)
end

local function line_of(key) return #key .. ':' .. key end
local function line_entry(key, id) return line_of(key) .. string.rep('0', 22 - #id) .. id end

-- advance_line makes the first message in a key's line its head, or frees the key.
local function advance_line(sub, key)
	local line = line_of(key)
	local entry = redis.call('ZRANGEBYLEX', sub.key .. ':lines', '[' .. line, '(' .. line .. ':', 'LIMIT', 0, 1)[1]
	if not entry then return redis.call('HDEL', sub.key .. ':heads', key) end
	local id = entry:sub(#line + 1):match('^0*(.*)')
	redis.call('ZREM', sub.key .. ':lines', entry)
	redis.call('HSET', sub.key .. ':heads', key, id)
	redis.call('ZADD', sub.key .. ':ready', id:sub(1, -3), id)
	sub.notify_work = true
end

-- repair_line advances a line whose head has been acknowledged, dropped or parked by a release that
-- knows no keys.
local function repair_line(sub, key, head)
	local gone = not redis.call('XPENDING', sub.stream, 'members', head, head, 1)[1]
	if gone then redis.call('HDEL', sub.key .. ':keyed', head) end
	if gone or redis.call('ZSCORE', sub.parked, head) then advance_line(sub, key) end
end

-- join_line makes a pending message the head of its key and returns true, or else blocks it.
local function join_line(sub, key, id)
	redis.call('HSET', sub.key .. ':keyed', id, key)
	sub.has_keys = true
	local head = redis.call('HGET', sub.key .. ':heads', key)
	if not head or head == id then
		redis.call('HSET', sub.key .. ':heads', key, id)
		return true
	end
	redis.call('ZADD', sub.key .. ':lines', 0, line_entry(key, id))
	redis.call('ZADD', sub.blocked, id:sub(1, -3), id)
	return false
end

-- key_of returns the key of a pending message, or false.
local function key_of(sub, id)
	if sub.has_keys == nil then sub.has_keys = redis.call('EXISTS', sub.key .. ':keyed') == 1 end
	return sub.has_keys and redis.call('HGET', sub.key .. ':keyed', id)
end

-- leave_line takes a message out of its key's order, and returns whether it has a key.
local function leave_line(sub, id)
	local key = key_of(sub, id)
	if key and redis.call('HGET', sub.key .. ':heads', key) == id then
		redis.call('ZREM', sub.key .. ':ready', id)
		advance_line(sub, key)
	elseif key then
		redis.call('ZREM', sub.key .. ':lines', line_entry(key, id))
	end
	return key
end

-- forget_key is leave_line for a message that is being deleted.
local function forget_key(sub, id)
	if leave_line(sub, id) then redis.call('HDEL', sub.key .. ':keyed', id) end
end
