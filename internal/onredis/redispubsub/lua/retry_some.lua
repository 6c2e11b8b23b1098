-- Retries the parked messages whose stream ids are in ARGV, and returns 0. If one is not
-- parked, it retries none, and returns the index of that one.
for i, id in ipairs(ARGV) do
	if not redis.call('ZSCORE', sub.parked, id) then
		save(sub)
		return i
	end
end
unpark(ARGV)
return 0
