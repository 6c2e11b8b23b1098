-- Wraps a script so that it runs at most once, however often the client sends it.
--
-- The last key is the caller's operation slot, a hash. The last three arguments are the
-- operation's sequence number in that slot, the slot's TTL in ms, and 1 if an earlier
-- attempt's reply was lost. All four are removed before the wrapped script runs.
local once_key, once_again, once_ttl, once_sequence = table.remove(KEYS), table.remove(ARGV), table.remove(ARGV), table.remove(ARGV)
local once_last = tonumber(redis.call('HGET', once_key, 'turn')) or 0
if once_last == tonumber(once_sequence) then -- a retry gets the stored result
	return cmsgpack.unpack(redis.call('HGET', once_key, 'result'))[1]
elseif once_last > tonumber(once_sequence) then -- a delayed copy of an earlier operation
	return redis.error_reply('ERR the operation was superseded')
end

local result = (function()
-- BODY
end)()

-- After a lost reply even a poll that found nothing is stored, since the earlier attempt
-- may still arrive, and take something that nobody would receive.
if (type(result) ~= 'table' or not result.err) and (not found_nothing or once_again == '1') then
	redis.call('HSET', once_key, 'turn', once_sequence, 'result', cmsgpack.pack({result}))
	redis.call('PEXPIRE', once_key, once_ttl)
end
return result
