-- Applies a verdict to deliveries. Returns how many of them the member no longer held.
--
-- ARGV: the member; 'ack', 'nak', 'park', 'release' or 'extend'; a delay; the member's limit on
-- unacknowledged messages; the reason for a failure; and then a stream id and an attempt for each
-- delivery.
local member, verdict, delay, reason, late = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[5], 0
local held = pending_counts(sub)[member] or 0
sub.notify_work = held >= tonumber(ARGV[4]) -- a member at its limit may be waiting in Take
for i = 6, #ARGV, 2 do
	local id = ARGV[i]
	local holder, attempts = pending(sub, id)
	local deadline = tonumber(redis.call('ZSCORE', sub.deadlines, id))
	if holder ~= member or attempts ~= tonumber(ARGV[i + 1]) or deadline and deadline <= now then
		late = late + 1
	elseif verdict == 'ack' then
		acknowledge(sub, id, attempts, deadline)
	elseif verdict == 'nak' then
		fail(sub, id, attempts, delay > 0 and now + delay or 0, reason)
	elseif verdict == 'park' then
		fail(sub, id, attempts, nil, reason)
	elseif verdict == 'release' then
		excuse(sub, id)
	elseif deadline then
		redis.call('ZADD', sub.deadlines, now + delay, id)
	end
end
if verdict == 'ack' and held == (#ARGV - 5) / 2 - late then wake_if_drained(sub, member) end
save(sub)
return late
