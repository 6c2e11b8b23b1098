-- Appends messages to the streams of durable subscriptions and logs, and publishes them.
--
-- KEYS: the registry's version, the last message id, and then each target.
--
-- ARGV: the version by which the client routed the messages, a publishMode, and then the
-- messages.
--
-- The reply starts with an outcome. PUBLISHED is followed by each message's number of
-- receivers. REFUSED and BLOCKED are followed by the index of the full subscription.
local PUBLISHED, STALE, REFUSED, BLOCKED = 0, 1, 2, 3
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return {STALE} end
local obey_limits, already_published, targets, count = ARGV[2] == '0', ARGV[2] == '1', {}, 0
for i = 3, #KEYS do
	local sub = load_subscription(KEYS[i]) or load_log(KEYS[i])
	if not sub then return redis.error_reply('ERR the key ' .. KEYS[i] .. ' was deleted or evicted; delete its durable subscription or log') end
	sub.need, targets[i - 2] = 0, sub
end

-- Each message is its channel, its payload, its headers, a number of routes, and for each route
-- the index of a target, a kind, a pattern and a size.
local function each_message(visit)
	local at = 3
	while at <= #ARGV do
		local last = at + 3 + 4 * ARGV[at + 3]
		visit(ARGV[at], ARGV[at + 1], at + 4, last, ARGV[at + 2])
		at = last + 1
	end
end
local forbidden
each_message(function(channel, _, first, last)
	count = count + 1
	if redis.acl_check_cmd and not redis.acl_check_cmd('PUBLISH', channel, '') then forbidden = true end
	for at = first, last, 4 do
		local sub = targets[tonumber(ARGV[at])]
		sub.need = sub.need + ARGV[at + 3]
	end
end)
if forbidden then return redis.error_reply('NOPERM this user may not publish to one of the channels') end
local blocked
for i, sub in ipairs(targets) do
	if obey_limits and not sub.is_log and sub.overflow ~= 'drop-oldest' and not admits(sub, sub.need) then
		if sub.overflow == 'refuse' then return {REFUSED, i} end
		blocked = i
	end
end
if blocked then
	found_nothing = true
	return {BLOCKED, blocked}
end

-- Ids follow the clock, so that they rise even after Redis has lost its data.
local id = math.max(tonumber(redis.call('GET', KEYS[2])) or 0, now)
redis.call('SET', KEYS[2], id + count)
-- Before Redis 7 a forbidden channel shows only here, so no stream is touched yet.
local reply = {PUBLISHED}
each_message(function(channel, payload, first, last)
	reply[#reply + 1] = (already_published and 0 or redis.call('PUBLISH', channel, payload)) + (last - first + 1) / 4
end)
each_message(function(channel, payload, first, last, headers)
	id = id + 1
	for at = first, last, 4 do
		local sub, size = targets[tonumber(ARGV[at])], ARGV[at + 3]
		local fields = {'kind', ARGV[at + 1], 'pattern', ARGV[at + 2], 'channel', channel, 'payload', payload}
		if headers ~= '' then fields[9], fields[10] = 'headers', headers end
		if sub.is_log then
			append_to_log(sub, id, size, fields)
		else
			redis.call('XADD', sub.stream, id_of(id), 'size', size, 'time', now, unpack(fields))
			sub.notify_work = sub.notify_work or sub.backlog == 0
			sub.backlog, sub.bytes = sub.backlog + 1, sub.bytes + size
		end
	end
end)
for _, sub in ipairs(targets) do
	if sub.is_log then
		trim_log(sub, 10 * chunk + count)
		save_log(sub)
		notify_waiters(sub, 'work')
	else
		budget = chunk + count
		expire(sub)
		trim(sub)
		save(sub)
	end
end
return reply
