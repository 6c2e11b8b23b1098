-- Commits a batch: runs the calls of the systems' Lua, which is in the table systems, in order.
-- Redis undoes nothing, so the calls that can refuse the batch come first, and write none of it.
--
-- ARGV: a key that does not exist if the batch adds data, and otherwise ''. Then for each call the
-- name of its Lua, the status that it must reply with or '', its numbers of keys and of arguments,
-- and its arguments. KEYS has the keys of all calls.
--
-- The reply is 1 if the batch is committed and 0 if a call has refused it, and then the reply of
-- each call that has run.

-- At maxmemory this no-op fails the script, before despite_maxmemory lets all writes through.
if ARGV[1] ~= '' then redis.call('SET', ARGV[1], '', 'XX') end

local function slice(list, from, count)
	local part = {}
	for i = 1, count do part[i] = list[from + i - 1] end
	return part
end

local replies, next_key, at = {1}, 1, 2
while at <= #ARGV do
	local want, key_count, arg_count = ARGV[at + 1], tonumber(ARGV[at + 2]), tonumber(ARGV[at + 3])
	local reply = systems[ARGV[at]](slice(KEYS, next_key, key_count), slice(ARGV, at + 4, arg_count))
	if type(reply) ~= 'table' then reply = {reply or 'missing'} end
	if reply.err then return reply end
	replies[#replies + 1] = reply
	if want ~= '' and tostring(reply[1]) ~= want then
		replies[1] = 0
		break
	end
	next_key, at = next_key + key_count, at + 4 + arg_count
end
found_nothing = replies[1] == 0
return replies
