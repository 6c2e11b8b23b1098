-- Returns a page of the parked messages whose ids are greater than after.
local after, limit, max_bytes = unpack(ARGV)
apply_timeouts(sub)
save(sub)
local page, size = {}, 0
for _, id in ipairs(redis.call('ZRANGEBYSCORE', sub.parked, '(' .. after, '+inf', 'LIMIT', 0, limit)) do
	local entry, _, attempts = entry_of(sub, id), pending(sub, id)
	local f = failures_of(sub, id)
	page[#page + 1], size = redelivery(sub, entry, attempts, f), size + size_of(entry) + #f.error
	if size > tonumber(max_bytes) then break end
end
return page
