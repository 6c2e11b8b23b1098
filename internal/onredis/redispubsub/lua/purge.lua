-- Removes a chunk of the messages that no member holds. Returns their number and a
-- bookmark for the next run, or 0 when done. The bookmark, ARGV[1], is the newest message
-- when the purge began, and 0 on the first run.
local last = tonumber(ARGV[1])
if last == 0 then
	local newest = redis.call('XREVRANGE', sub.stream, '+', '-', 'COUNT', 1)[1]
	last = newest and number_of(newest[1]) or 0
end
apply_timeouts(sub)
budget = chunk
remove_while(sub, discard, function(entry) return number_of(entry[1]) <= last end)
-- Retries are in the order of their times, so a newer message may have stopped that too soon.
local newer = 0
while budget > 0 do
	local id = redis.call('ZRANGE', sub.retrying, newer, newer)[1]
	if not id then break end
	if number_of(id) <= last then discard(sub, sub.retrying, entry_of(sub, id)) else newer = newer + 1 end
end
save(sub)
return {chunk - budget, budget == 0 and last or 0}
