-- Acknowledges deliveries, rejects them or extends their deadlines. Returns how many of
-- them the member no longer held.
--
-- ARGV: the member, 'ack', 'nak' or 'extend', a delay, the member's limit on
-- unacknowledged messages, and then a stream id and an attempt for each delivery.
local member, verdict, delay, late = ARGV[1], ARGV[2], tonumber(ARGV[3]), 0
sub.notify_work = (pending_counts(sub)[member] or 0) >= tonumber(ARGV[4]) -- a member at its limit may be waiting in Take
for i = 5, #ARGV, 2 do
	local id = ARGV[i]
	local holder, attempts = pending(sub, id)
	local deadline = tonumber(redis.call('ZSCORE', sub.deadlines, id))
	if holder ~= member or attempts ~= tonumber(ARGV[i + 1]) or deadline and deadline <= now then
		late = late + 1
	elseif verdict == 'ack' then
		redis.call('XACK', sub.stream, 'members', id)
		redis.call('XDEL', sub.stream, id)
		if deadline then redis.call('ZREM', sub.deadlines, id) end
		if attempts > 1 then redis.call('HDEL', sub.excused, id) end
		sub.acked = sub.acked + 1
	elseif verdict == 'nak' then
		release(sub, id, attempts, delay > 0 and now + delay or 0, true)
	elseif deadline then
		redis.call('ZADD', sub.deadlines, now + delay, id)
	end
end
save(sub)
return late
