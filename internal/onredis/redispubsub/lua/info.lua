-- Returns each member's record and number of unacknowledged messages, then the
-- subscription's counts, then the time of the oldest message in the backlog or 0.
apply_timeouts(sub)
save(sub)
local oldest, held, members = first(sub, false), pending_counts(sub), {}
local all = redis.call('HGETALL', sub.members)
for i = 1, #all, 2 do members[#members + 1] = {all[i + 1], held[all[i]] or 0} end
return {members, sub.backlog, redis.call('ZCARD', sub.retrying), redis.call('ZCARD', sub.parked),
	sub.bytes, sub.acked, sub.dropped, oldest and time_of(oldest) or 0}
