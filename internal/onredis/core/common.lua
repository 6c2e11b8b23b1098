-- Every script starts with this file. Redis undoes nothing when a script fails, so once
-- it has written, a script must do nothing that can be refused.
local clock = redis.call('TIME')
local micros = clock[1] * 1000000 + clock[2]

-- notify wakes the waiters on a channel. If an ACL forbids the channel, they still poll.
local function notify(channel) redis.pcall('PUBLISH', channel, '') end

-- At maxmemory Redis refuses a script's first write if that could add data, and none
-- of its later ones. A script that consumes data or renews a lease therefore starts
-- with this no-op write. The key must be one that never expires.
-- On a replica the write fails the script, as an outage.
local function despite_maxmemory(key)
	local reply = redis.pcall('PERSIST', key)
	if type(reply) == 'table' and reply.err:find('READONLY') then redis.call('PERSIST', key) end
end

-- A script sets found_nothing if it is a poll in vain, which is safe to run again. once.lua
-- then stores no result, so that an idle waiter writes nothing.
local found_nothing = false

-- server_info returns nil if the user may not run INFO.
local function server_info(section)
	local text = redis.pcall('INFO', section)
	return type(text) == 'string' and text or nil
end

-- The run id changes with each restart and failover.
local function run_id(server) return server and server:match('run_id:(%x+)') or '' end

-- The promotion id changes when a replica becomes the primary, which reveals a failover that
-- comes back to the same run. It is '' if the server remembers no promotion.
local function promotion_id(replication) return replication and replication:match('master_replid2:0*(%x*)') or '' end
