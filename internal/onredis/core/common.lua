-- What every script starts with. Redis undoes nothing when a script fails, so once it
-- has written, a script must do nothing that can be refused.
local clock = redis.call('TIME')
local micros = clock[1] * 1000000 + clock[2]

-- notify sends a pulse. An ACL may forbid the channel, and then waiters poll.
local function notify(channel) redis.pcall('PUBLISH', channel, '') end

-- At maxmemory Redis refuses a script's first write if that could add data, and none
-- of its later ones. A script that works data off, or keeps a lease, therefore starts
-- with this write that does nothing, given a key that never expires.
local function despite_maxmemory(key) redis.pcall('PERSIST', key) end

-- server_info returns nil if the user may not run INFO.
local function server_info(section)
	local text = redis.pcall('INFO', section)
	return type(text) == 'string' and text or nil
end

-- The run id changes with each restart and failover.
local function run_id(server) return server and server:match('run_id:(%x+)') or '' end
