-- Retries or deletes parked messages, and returns 0. If one is not parked, it changes none, and
-- returns the index of that one.
--
-- ARGV: 'retry' or 'delete', and then the stream ids.
local action = table.remove(ARGV, 1)
for i, id in ipairs(ARGV) do
	if not redis.call('ZSCORE', sub.parked, id) then
		save(sub)
		return i
	end
end
if action == 'retry' then
	unpark(ARGV)
else
	for _, id in ipairs(ARGV) do discard(sub, sub.parked, entry_of(sub, id)) end
	save(sub)
end
return 0
