-- Follows subscription.lua in the scripts that touch a log. docs/redis-keys.md describes
-- the keys.
--
-- A log has the entries from first to last. Its limits move first on at once, by a search.
-- The stream may still have older entries, from stored on, which later scripts delete.

-- The numbers in a log's hash. offset is the size of all entries that there have been, and
-- time that of the newest. first_offset and first_time are those of the entry first.
local log_fields = {'max_entries', 'max_bytes', 'max_age', 'stored', 'first', 'last', 'offset', 'time', 'first_offset', 'first_time'}

-- load_log returns the limits, counts and key names of a log, or nil.
local function load_log(key)
	local values = redis.call('HMGET', key, unpack(log_fields))
	if not values[1] then return nil end
	local log = {is_log = true, key = key, stream = key .. ':stream', replays = key .. ':replays'}
	for i, field in ipairs(log_fields) do log[field] = tonumber(values[i]) or 0 end
	log.stored, log.first = math.max(log.stored, 1), math.max(log.first, 1)
	return log
end

local function save_log(log)
	local args = {}
	for i, field in ipairs(log_fields) do args[2 * i - 1], args[2 * i] = field, log[field] end
	redis.call('HSET', log.key, unpack(args))
end

local function id_of(number) return string.format('%.0f-0', number) end
local function offset_of(entry) return tonumber(optional_field(entry, 'offset')) end

local function log_entry(log, seq)
	return entry_of(log, id_of(seq)) or error('another client has trimmed or deleted ' .. log.stream)
end

-- append_to_log adds the message id. fields are those of a subscription's entry after its time.
local function append_to_log(log, id, size, fields)
	log.last, log.time = log.last + 1, math.max(log.time, now) -- so that a search by time works
	if log.first == log.last then log.first_time = log.time end
	for _, value in ipairs({'id', id, 'offset', log.offset}) do fields[#fields + 1] = value end
	redis.call('XADD', log.stream, id_of(log.last), 'size', size, 'time', log.time, unpack(fields))
	log.offset = log.offset + size
end

-- search returns the first number from low on for whose entry found is true, or else the one
-- after the last. It is quickest if that is near low.
local function search(log, low, found)
	local high, step = log.last + 1, 1
	while low < high do
		local probe = math.min(low + step - 1, math.floor((low + high) / 2))
		if found(log_entry(log, probe)) then high = probe else low, step = probe + 1, 2 * step end
	end
	return low
end

-- apply_limits moves first past the entries that are beyond a limit. It writes nothing.
local function apply_limits(log)
	local function keeps(seq, offset, time)
		return (log.max_bytes == 0 or seq == log.last or log.offset - offset <= log.max_bytes)
			and (log.max_age == 0 or time + log.max_age >= now)
	end
	local low = log.max_entries > 0 and math.max(log.first, log.last + 1 - log.max_entries) or log.first
	if log.first > log.last or low == log.first and keeps(low, log.first_offset, log.first_time) then return end
	log.first_offset, log.first_time = log.offset, 0
	log.first = search(log, low, function(entry)
		local kept = keeps(number_of(entry[1]), offset_of(entry), time_of(entry))
		if kept then log.first_offset, log.first_time = offset_of(entry), time_of(entry) end
		return kept
	end)
end

-- trim_log applies the limits, and deletes up to most of the entries beyond them, except those
-- that a replay has yet to copy. It returns whether the log has to be saved, and whether there
-- is more to delete.
local function trim_log(log, most)
	local before = log.first
	apply_limits(log)
	if log.stored == log.first then return false, false end
	despite_maxmemory(log.key)
	local free, replays = log.first, redis.call('HGETALL', log.replays)
	for i = 1, #replays, 2 do
		if redis.call('EXISTS', replays[i]) == 1 then
			free = math.min(free, replays[i + 1])
		else -- its process has died
			redis.call('HDEL', log.replays, replays[i])
		end
	end
	local stored = math.min(free, log.stored + most)
	local changed = stored > log.stored or log.first > before
	if stored > log.stored then redis.call('XTRIM', log.stream, 'MINID', id_of(stored)) end
	log.stored = stored
	return changed, stored < free
end

-- trim_and_save_log is trim_log for a script that appends nothing. It returns whether there
-- is more to delete.
local function trim_and_save_log(log)
	local changed, more = trim_log(log, 10 * chunk)
	if changed then save_log(log) end
	return more
end

-- place returns the number of the first entry to read from an engine.Start, and how many of
-- the entries that it asks for are gone. It returns nil if the log has been rewound.
local function place(log, kind, seq, time)
	local OLDEST, NOW, AFTER = '0', '1', '2'
	seq, time = tonumber(seq), tonumber(time)
	if kind == OLDEST then return log.first, 0 end
	if kind == NOW then return log.last + 1, 0 end
	if kind ~= AFTER then return search(log, log.first, function(entry) return time_of(entry) >= time end), 0 end
	if seq > log.last or time >= 0 and seq >= log.first and time_of(log_entry(log, seq)) ~= time then return nil end
	return math.max(seq + 1, log.first), math.max(log.first - seq - 1, 0)
end

-- page returns the entries from the number from on, up to last, that have about max_bytes.
local function page(log, from, last, max_bytes)
	if from > last then return {} end
	local limit = offset_of(log_entry(log, from)) + max_bytes
	if log.offset > limit then
		last = math.min(last, search(log, from + 1, function(entry) return offset_of(entry) >= limit end) - 1)
	end
	local entries = redis.call('XRANGE', log.stream, id_of(from), id_of(last))
	if #entries ~= last + 1 - from then error('another client has deleted entries of ' .. log.stream) end
	return entries
end
