-- Delivers a batch to a member: first the retries that are due, then the messages whose
-- key has become free, then the backlog. Returns the deliveries, a number of dropped messages to
-- report, and how long the member may wait before a timer can change the answer.
local member, lease, record, max_count, max_unacked, ack_deadline, max_bytes, max_wait, loss_reported, byte_room = unpack(ARGV)
local limit, deadline, room = tonumber(max_count), tonumber(ack_deadline), math.min(max_bytes, byte_room)
keep_lease(sub, member, lease, record)
apply_timeouts(sub)
local held, state = pending_counts(sub)[member] or 0, state_of(sub, member)
limit = room > 0 and math.min(limit, chunk, (state == 'isolating' and 1 or max_unacked) - held) or 0

local batch, isolating = {}, false
local function deliver(entry, row)
	batch[#batch + 1] = row
	sub.bytes, sub.notify_room, room = sub.bytes - size_of(entry), true, room - size_of(entry)
	if deadline > 0 then redis.call('ZADD', sub.deadlines, now + deadline, entry[1]) end
end
-- An unreported loss holds back deliveries, unless the last reply reported one too.
local function more() return #batch < limit and room > 0 and (sub.unreported == 0 or loss_reported == '1') and budget > 0 end

-- deliver_shelved delivers a message of the retrying or the blocked set, or drops it if it is too old.
local function deliver_shelved(set, id, f)
	local entry, _, attempts = entry_of(sub, id), pending(sub, id)
	if sub.overflow == 'drop-oldest' and too_old(sub, entry) then return drop(sub, set, entry) end
	redis.call('ZREM', set, id)
	redis.call('XCLAIM', sub.stream, 'members', member, 0, id, 'RETRYCOUNT', attempts + 1, 'JUSTID')
	deliver(entry, redelivery(sub, entry, attempts + 1, f))
	room = room - #f.error
	if f.shared > 0 then limit, isolating = 1, f.shared >= ISOLATE_AFTER end
end

while more() do
	local id = redis.call('ZRANGEBYSCORE', sub.retrying, '-inf', now, 'LIMIT', 0, 1)[1]
	if not id then break end
	local f = failures_of(sub, id)
	if f.shared > 0 and #batch > 0 or f.shared >= ISOLATE_AFTER and held > 0 then
		limit = 0 -- a suspect comes alone, and nothing passes it
	else
		deliver_shelved(sub.retrying, id, f)
	end
end
while more() do
	local id = redis.call('ZPOPMIN', sub.key .. ':ready')[1]
	if not id then break end
	deliver_shelved(sub.blocked, id, failures_of(sub, id))
end
while more() and sub.backlog > 0 do
	local n = math.min(limit - #batch, sub.backlog, math.ceil(room * sub.backlog / math.max(sub.bytes, 1)))
	-- That goes by the average size, which will not do if the member has no room for the whole backlog.
	if sub.bytes > byte_room - (math.min(max_bytes, byte_room) - room) then n = 1 end
	local read = redis.call('XREADGROUP', 'GROUP', 'members', member, 'COUNT', n, 'STREAMS', sub.stream, '>')
	if not read then return redis.error_reply('ERR another client has read or trimmed ' .. sub.stream) end
	for _, entry in ipairs(read[1][2]) do
		sub.backlog, sub.cursor = sub.backlog - 1, entry[1]
		local key = key_in(optional_field(entry, 'headers'))
		if not key or join_line(sub, key, entry[1]) then
			deliver(entry, delivery(entry, 1))
		else
			redis.call('XCLAIM', sub.stream, 'members', 'shelf', 0, entry[1], 'RETRYCOUNT', 0, 'JUSTID')
			budget = budget - 1 - math.floor(size_of(entry) / 1024)
		end
	end
end

if #batch > 0 then
	renew_lease(sub, member, lease, record)
	if isolating then
		redis.call('HSET', sub.key .. ':states', member, 'isolating')
		sub.notify_work = true -- others may have been draining for it
	elseif state then
		redis.call('HDEL', sub.key .. ':states', member)
	end
elseif more() and redis.call('EXISTS', sub.blocked) == 1 then
	local heads = redis.call('HRANDFIELD', sub.key .. ':heads', 32, 'WITHVALUES')
	for i = 1, #heads, 2 do repair_line(sub, heads[i], heads[i + 1]) end
	if redis.call('EXISTS', sub.key .. ':ready') == 1 then budget = 0 end -- so that the member asks again at once
end

local dropped, wait = 0, budget > 0 and tonumber(max_wait) or 0
if #batch == 0 and budget > 0 then
	dropped, sub.unreported = sub.unreported, 0
	for _, timers in ipairs({sub.deadlines, sub.leases, limit > 0 and sub.retrying or nil}) do
		-- The leases that are over are those of idle members.
		local at = redis.call('ZRANGEBYSCORE', timers, timers == sub.leases and now or '-inf', '+inf', 'WITHSCORES', 'LIMIT', 0, 1)[2]
		if at then wait = math.min(wait, math.max(at - now, 0)) end
	end
end
found_nothing = #batch == 0 and dropped == 0
save(sub)
return {batch, dropped, wait}
