-- Returns each member's record, its number of unacknowledged messages and since when it has held
-- one, then the subscription's counts, then the time of the oldest message in the backlog or 0.
apply_timeouts(sub)
save(sub)

local function held_since(member)
	local longest
	for _, p in ipairs(redis.call('XPENDING', sub.stream, 'members', '-', '+', 256, member)) do longest = math.max(longest or 0, p[3]) end
	return longest and now - 1000 * longest or 0
end

local oldest, held, members = oldest_undelivered(sub), pending_counts(sub), {}
local all = redis.call('HGETALL', sub.members)
for i = 1, #all, 2 do members[#members + 1] = {all[i + 1], held[all[i]] or 0, held_since(all[i])} end
return {members, sub.backlog + redis.call('ZCARD', sub.blocked), redis.call('ZCARD', sub.retrying), redis.call('ZCARD', sub.parked),
	sub.bytes, sub.acked, sub.dropped, oldest and time_of(oldest) or 0}
