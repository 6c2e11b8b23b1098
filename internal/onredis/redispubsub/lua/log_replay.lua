-- Copies a page of a log to a new durable subscription. The run that reaches the log's end
-- also registers the subscription, so that each message gets there in exactly one of the two
-- ways. Until then nobody else sees the subscription, its keys expire if its creator dies,
-- and the log deletes no entry that is still to be copied.
--
-- The reply is an outcome. MORE is followed by the log's offset, which the next run is given:
-- it copies as much more as has been published since, so that it gains on the publishers.
local DONE, MORE, EXISTS, STALE, REWOUND = 0, 1, 2, 3, 4
local log_key, logs, sub_key, registry, version = unpack(KEYS)
local log_name, log_record, name, record, new_version, overflow, max_bytes, max_age, max_attempts,
	kind, seq, time, page_bytes, last_offset, ttl = unpack(ARGV)
local stream = sub_key .. ':stream'
local log = load_log(log_key)
if not log then
	redis.call('UNLINK', sub_key, stream)
	return nil
elseif redis.call('HEXISTS', registry, name) == 1 then
	redis.call('UNLINK', sub_key, stream)
	redis.call('HDEL', log.replays, sub_key)
	return {EXISTS}
elseif redis.call('HGET', logs, log_name) ~= log_record then
	return {STALE}
end

local from, missed = tonumber(redis.call('HGET', log.replays, sub_key)), 0
if not from or redis.call('EXISTS', sub_key, stream) < 2 then -- the first run, or the keys have expired
	apply_limits(log)
	from, missed = place(log, kind, seq, time)
	if not from then return {REWOUND, log.last} end
	redis.call('HSET', log.replays, sub_key, from)
	redis.call('UNLINK', sub_key, stream)
	redis.call('HSET', sub_key, 'overflow', overflow, 'max_bytes', max_bytes, 'max_age', max_age, 'max_attempts', max_attempts,
		'dropped', missed, 'unreported', missed)
	redis.call('XGROUP', 'CREATE', stream, 'members', 0, 'MKSTREAM')
end
redis.call('HSET', log.replays, sub_key, from) -- the first write, which maxmemory refuses
redis.call('PEXPIRE', sub_key, ttl)
redis.call('PEXPIRE', stream, ttl)

local sub = load_subscription(sub_key)
local published = last_offset == '-1' and 0 or log.offset - last_offset
for _, entry in ipairs(page(log, from, log.last, page_bytes + published)) do
	-- The log's own two fields come last.
	redis.call('XADD', stream, id_of(tonumber(optional_field(entry, 'id'))), unpack(entry[2], 1, #entry[2] - 4))
	sub.backlog, sub.bytes, from = sub.backlog + 1, sub.bytes + size_of(entry), from + 1
end
save(sub)
if from <= log.last then
	redis.call('HSET', log.replays, sub_key, from)
	return {MORE, log.offset}
end
redis.call('HDEL', log.replays, sub_key)
redis.call('PERSIST', sub_key)
redis.call('PERSIST', stream)
redis.call('HSET', registry, name, record)
redis.call('SET', version, new_version)
return {DONE}
