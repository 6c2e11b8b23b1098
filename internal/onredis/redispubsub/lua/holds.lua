-- Replies 'ok' if a member holds some deliveries, and otherwise 'unheld' and the index from 0 of
-- the first that it does not. It changes nothing.
--
-- ARGV: the member, and then a stream id and an attempt for each delivery.
for i = 2, #ARGV, 2 do
	local holder, attempts = pending(sub, ARGV[i])
	local deadline = tonumber(redis.call('ZSCORE', sub.deadlines, ARGV[i]))
	if holder ~= ARGV[1] or attempts ~= tonumber(ARGV[i + 1]) or deadline and deadline <= now then return {'unheld', i / 2 - 1} end
end
return {'ok'}
