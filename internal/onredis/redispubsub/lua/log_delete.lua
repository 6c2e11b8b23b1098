-- Deletes a log, if its record in the registry is still old_record. Returns 1 if it did, and
-- otherwise 0.
local log_key, registry, version = unpack(KEYS)
local name, old_record, new_version = unpack(ARGV)
if redis.call('HGET', registry, name) ~= old_record then return 0 end
redis.call('HDEL', registry, name)
redis.call('SET', version, new_version)
redis.call('UNLINK', log_key, log_key .. ':stream', log_key .. ':replays')
notify('__rlite__:' .. log_key .. ':work')
return 1
