-- Creates or changes a subscription, if its record in the registry is still old_record
-- (empty for none). Returns 1 if it did, and otherwise 0.
local sub_key, registry, version = unpack(KEYS)
local name, old_record, new_record, new_version, overflow, max_bytes, max_age, max_attempts = unpack(ARGV)
if (redis.call('HGET', registry, name) or '') ~= old_record then return 0 end
redis.call('HSET', registry, name, new_record)
redis.call('SET', version, new_version)
redis.call('HSET', sub_key, 'overflow', overflow, 'max_bytes', max_bytes, 'max_age', max_age, 'max_attempts', max_attempts)
local sub = load_subscription(sub_key)
if old_record == '' then redis.call('XGROUP', 'CREATE', sub.stream, 'members', 0, 'MKSTREAM') end
notify_waiters(sub, 'room')
return 1
