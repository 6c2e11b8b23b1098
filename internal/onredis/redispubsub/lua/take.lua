-- Delivers a batch to a member: first the retries that are due, then the backlog. Returns
-- the deliveries, a number of dropped messages to report, and how long the member may
-- wait before a timer can change the answer.
local member, lease, record, max_count, max_unacked, ack_deadline, max_bytes, max_wait, loss_reported, byte_room = unpack(ARGV)
local limit, deadline, room = tonumber(max_count), tonumber(ack_deadline), math.min(max_bytes, byte_room)
keep_lease(sub, member, lease, record)
apply_timeouts(sub)
limit = room > 0 and math.min(limit, chunk, max_unacked - (pending_counts(sub)[member] or 0)) or 0

local batch = {}
local function deliver(entry, attempts)
	batch[#batch + 1] = delivery(entry, attempts)
	sub.bytes, sub.notify_room, room = sub.bytes - size_of(entry), true, room - size_of(entry)
	if deadline > 0 then redis.call('ZADD', sub.deadlines, now + deadline, entry[1]) end
end
-- An unreported loss holds back deliveries, unless the last reply reported one too.
local function more() return #batch < limit and room > 0 and (sub.unreported == 0 or loss_reported == '1') and budget > 0 end

while more() do
	local id = redis.call('ZRANGEBYSCORE', sub.retrying, '-inf', now, 'LIMIT', 0, 1)[1]
	if not id then break end
	local entry, _, attempts = entry_of(sub, id), pending(sub, id)
	if sub.overflow == 'drop-oldest' and too_old(sub, entry) then
		drop(sub, sub.retrying, entry)
	else
		redis.call('ZREM', sub.retrying, id)
		redis.call('XCLAIM', sub.stream, 'members', member, 0, id, 'RETRYCOUNT', attempts + 1, 'JUSTID')
		deliver(entry, attempts + 1)
	end
end
while more() and sub.backlog > 0 do
	local n = math.min(limit - #batch, sub.backlog, math.ceil(room * sub.backlog / math.max(sub.bytes, 1)))
	-- That goes by the average size, which will not do if the member has no room for the whole backlog.
	if sub.bytes > byte_room - (math.min(max_bytes, byte_room) - room) then n = 1 end
	local read = redis.call('XREADGROUP', 'GROUP', 'members', member, 'COUNT', n, 'STREAMS', sub.stream, '>')
	if not read then return redis.error_reply('ERR another client has read or trimmed ' .. sub.stream) end
	for _, entry in ipairs(read[1][2]) do
		sub.backlog, sub.cursor = sub.backlog - 1, entry[1]
		deliver(entry, 1)
	end
end

if #batch > 0 then renew_lease(sub, member, lease, record) end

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
