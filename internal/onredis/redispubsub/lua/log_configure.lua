-- Creates or changes a log, if its record in the registry is still old_record (empty for
-- none). Returns 1 if it did, and otherwise 0.
local log_key, registry, version = unpack(KEYS)
local name, old_record, new_record, new_version, max_entries, max_bytes, max_age = unpack(ARGV)
if (redis.call('HGET', registry, name) or '') ~= old_record then return 0 end
local log = load_log(log_key)
if log then
	despite_maxmemory(log_key) -- lowering a limit is a way to free memory
	apply_limits(log) -- so that raising one brings nothing back
	save_log(log)
end
redis.call('HSET', registry, name, new_record)
redis.call('SET', version, new_version)
redis.call('HSET', log_key, 'max_entries', max_entries, 'max_bytes', max_bytes, 'max_age', max_age)
return 1
