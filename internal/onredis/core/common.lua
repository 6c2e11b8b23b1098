-- Every script starts with this file. Redis undoes nothing when a script fails, so once
-- it has written, a script must do nothing that can be refused.
local clock = redis.call('TIME')
local micros = clock[1] * 1000000 + clock[2]

-- notify wakes the waiters on a channel. If an ACL forbids the channel, they still poll.
local function notify(channel) redis.pcall('PUBLISH', channel, '') end

-- At maxmemory Redis refuses a script's first write if that could add data, and none
-- of its later ones. A script that consumes data or renews a lease therefore starts
-- with this no-op write. The key must be one that never expires.
local function despite_maxmemory(key) redis.pcall('PERSIST', key) end

-- server_info returns nil if the user may not run INFO.
local function server_info(section)
	local text = redis.pcall('INFO', section)
	return type(text) == 'string' and text or nil
end

-- The run id changes with each restart and failover.
local function run_id(server) return server and server:match('run_id:(%x+)') or '' end
