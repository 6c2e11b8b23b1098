-- One operation on the scheduled messages, or on the ids that are remembered for deduplication.
-- docs/redis-keys.md describes the keys. Times are the server's, in microseconds.
--
-- ARGV: the operation, and then its arguments. The reply is a status, and then the results.
local schedule, messages, last_seq, dedup = unpack(KEYS)
local call, now = redis.call, micros
local ops = {}

-- An id is a due time and a sequence number, of 16 digits each. So ids sort by time.
local function id_of(due, seq) return string.format('%016.0f-%016.0f', due, seq) end
local function due_of(id) return tonumber(string.sub(id, 1, 16)) end
local function first_id() return call('ZRANGE', schedule, 0, 0)[1] end

-- append_page adds to reply the first messages in a range of ids, each as its id and its data.
local function append_page(reply, from, to, most, max_bytes)
	local size = 0
	for _, id in ipairs(call('ZRANGEBYLEX', schedule, from, to, 'LIMIT', 0, most)) do
		local length = call('HSTRLEN', messages, id)
		if size > 0 and size + length > tonumber(max_bytes) then break end
		reply[#reply + 1] = id
		reply[#reply + 1] = call('HGET', messages, id) or ''
		size = size + length
	end
	return reply
end

-- reclaim removes up to most expired dedup ids, and returns whether that has left some.
local function reclaim(most)
	local expired = call('ZCOUNT', dedup, '-inf', now)
	if expired > 0 then call('ZREMRANGEBYRANK', dedup, 0, math.min(expired, most) - 1) end
	return expired > most
end

-- reached refuses a time that is still to come. It replies with the server's time.
function ops.reached() return {tonumber(ARGV[2]) <= now and 'ok' or 'early', now} end

-- permits fails the script if the user may not publish to one of the channels. Another user's
-- handle would otherwise do so for it. Redis can tell from version 7 on.
function ops.permits()
	for i = 2, #ARGV do
		if redis.acl_check_cmd and not redis.acl_check_cmd('PUBLISH', ARGV[i], '') then
			return redis.error_reply('NOPERM this user may not publish to one of the channels')
		end
	end
	return {'ok'}
end

-- add is given a channel to notify, and then a due time and data for each message. It replies with
-- the sequence number of the first. Those follow the clock, so that they rise even after a loss.
function ops.add()
	local first, seq = first_id(), math.max(tonumber(call('GET', last_seq)) or 0, now)
	local reply = {'ok', seq + 1}
	for i = 3, #ARGV, 2 do
		seq = seq + 1
		local id = id_of(ARGV[i], seq)
		call('ZADD', schedule, 0, id)
		call('HSET', messages, id, ARGV[i + 1])
	end
	call('SET', last_seq, string.format('%.0f', seq))
	if not first or due_of(first_id()) < due_of(first) then notify(ARGV[2]) end
	return reply
end

-- has refuses unless all the messages are there.
function ops.has()
	for i = 2, #ARGV do
		if not call('ZSCORE', schedule, ARGV[i]) then return {'missing'} end
	end
	return {'ok'}
end

function ops.remove()
	local removed = call('ZREM', schedule, unpack(ARGV, 2))
	call('HDEL', messages, unpack(ARGV, 2))
	return {removed > 0 and 'ok' or 'missing'}
end

-- list is given an id to start after, and the limits on a page.
function ops.list() return append_page({'ok'}, '(' .. ARGV[2], '+', ARGV[3], ARGV[4]) end

-- due is given the limits on a page. It replies with the time until there is work, or -1, and with
-- the messages that are due.
function ops.due()
	local first, more = first_id(), reclaim(1000)
	local wait = more and 0 or first and math.max(due_of(first) - now, 0) or -1
	return append_page({'ok', wait}, '-', '(' .. id_of(now + 1, 0), ARGV[2], ARGV[3])
end

function ops.info()
	local first = first_id()
	return {'ok', call('ZCARD', schedule), first and due_of(first) or 0, call('ZCOUNT', dedup, now + 1, '+inf')}
end

-- unseen refuses if some of the dedup ids are remembered, and replies with their indexes from 0.
function ops.unseen()
	local reply = {'seen'}
	for i = 2, #ARGV do
		if (tonumber(call('ZSCORE', dedup, ARGV[i])) or 0) > now then reply[#reply + 1] = i - 2 end
	end
	return reply[2] and reply or {'ok'}
end

-- remember is given each dedup id and its window.
function ops.remember()
	reclaim(#ARGV)
	for i = 2, #ARGV, 2 do call('ZADD', dedup, now + ARGV[i + 1], ARGV[i]) end
	return {'ok'}
end

return ops[ARGV[1]]()
