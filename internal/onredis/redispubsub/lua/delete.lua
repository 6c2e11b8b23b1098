-- Deletes a subscription, if its record in the registry is still old_record. Returns 1 if
-- it did, and otherwise 0.
local sub_key, registry, version = unpack(KEYS)
local name, old_record, new_version = unpack(ARGV)
if redis.call('HGET', registry, name) ~= old_record then return 0 end
redis.call('HDEL', registry, name)
redis.call('SET', version, new_version)
for _, part in ipairs({'', ':stream', ':retrying', ':parked', ':deadlines', ':leases', ':members', ':excused',
	':failures', ':states', ':keyed', ':heads', ':lines', ':blocked', ':ready'}) do
	redis.call('UNLINK', sub_key .. part)
end
for _, what in ipairs({':work', ':room'}) do notify('__rlite__:' .. sub_key .. what) end
return 1
