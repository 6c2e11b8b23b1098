-- Every operation on one mutex or semaphore. docs/redis-keys.md describes the keys.
-- Times are the server's, in milliseconds. A ticket names one acquisition, so running
-- an operation on it again changes nothing more.
--
-- ARGV: the operation, the lock's name, the prefix of channels, the lease, the highest
-- token that the client has seen, and then the operation's arguments. Every reply starts
-- with a status.
local meta, semaphores, active, entries, leases, waiters, held, barred = unpack(KEYS)
local op, id, channels, lease, floor = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4]), tonumber(ARGV[5])
local now = math.floor(micros / 1000)
local slots = 1 -- nil for a semaphore that does not exist
if id:sub(1, 1) == 's' then
  slots = tonumber(redis.call('HGET', semaphores, id))
end
-- A transient semaphore keeps its number of slots among its entries, and so loses it with them.
local transient = id:sub(1, 1) == 't'
if transient then slots = tonumber(redis.call('HGET', entries, 'slots')) end

-- An entry describes a holder, or a waiter if its token is 0.
local function getEntry(ticket)
  local text = redis.call('HGET', entries, ticket)
  if not text then return nil end
  local pid, since, place, token, removed = text:match('^(%d+) (%d+) (%d+) (%d+) (%d+)')
  return {pid = tonumber(pid), since = tonumber(since), place = tonumber(place), token = tonumber(token), removed = tonumber(removed)}
end

local function putEntry(ticket, entry)
  redis.call('HSET', entries, ticket, string.format('%.0f %.0f %.0f %.0f %.0f', entry.pid, entry.since, entry.place, entry.token, entry.removed))
end

local function wake(who) notify(channels .. who) end

local function drop(ticket)
  local entry = getEntry(ticket)
  redis.call('HDEL', entries, ticket)
  for _, key in ipairs({leases, waiters, held}) do redis.call('ZREM', key, ticket) end
  if entry and entry.removed == 1 then wake(id) end
end

-- nextNumber returns a fencing token or a place in line. Numbers follow the clock, so
-- that they keep rising after the counter has been lost.
local function nextNumber()
  local last = tonumber(redis.call('HGET', meta, 'token')) or 0
  local number = math.max(last + 1, floor + 1, micros)
  redis.call('HSET', meta, 'token', string.format('%.0f', number))
  return number
end

-- safeFor returns for how long the server is sure to have forgotten no holder: since its
-- start, unless its data has been flushed or has come from another server.
local function safeFor(server, replication)
  local commands, stats = server_info('commandstats'), server_info('stats')
  local uptime = tonumber(server:match('uptime_in_seconds:(%d+)'))
  if not commands or not stats or not uptime then return 0 end
  for _, command in ipairs({'flush', 'swapdb', 'replicaof', 'slaveof', 'restore-asking', 'config|resetstat'}) do
    if commands:find('cmdstat_' .. command, 1, true) then return 0 end
  end
  local replicated = stats:match('total_net_repl_input_bytes:(%d+)') -- from Redis 7 on
  if replicated and replicated ~= '0' or not replicated and promotion_id(replication) ~= '' then return 0 end
  -- The uptime is a difference of whole seconds. A token from after the start was granted
  -- by another server, or its record has been deleted.
  local started = (math.floor(now / 1000) - uptime + 1) * 1000
  return floor / 1000 < started and math.max(0, now - started) or 0
end

-- A server that may have forgotten holders grants nothing until their leases are over.
-- holdOff returns how much longer that is.
local function holdOff()
  local server, replication = server_info('server') or '', server_info('replication')
  local run, promotion = run_id(server), promotion_id(replication)
  local known = redis.call('HMGET', meta, 'run', 'opens', 'promotion')
  local wait = lease
  if known[1] ~= run then
    wait = math.max(0, lease - safeFor(server, replication))
  elseif promotion == '' or promotion == known[3] then
    return math.max(0, known[2] - now)
  end
  redis.call('HSET', meta, 'run', run, 'opens', now + wait, 'promotion', promotion)
  return wait
end

-- freeSlot finds the lowest free slot by binary search: below that slot, each holder's rank is its slot.
local function freeSlot()
  local low, high = 0, redis.call('ZCARD', held)
  while low < high do
    local middle = math.floor((low + high) / 2)
    if tonumber(redis.call('ZRANGE', held, middle, middle, 'WITHSCORES')[2]) == middle then
      low = middle + 1
    else
      high = middle
    end
  end
  return low < (slots or 0) and low or nil
end

-- grantSlots gives the free slots to the first waiters. It returns the time left of a
-- hold-off that prevents that, or 0.
local function grantSlots()
  while true do
    local ticket = redis.call('ZRANGE', waiters, 0, 0)[1]
    local slot = ticket and freeSlot()
    if not slot then return 0 end
    local wait = holdOff()
    if wait > 0 then return wait end
    local entry = getEntry(ticket)
    entry.token, entry.since = nextNumber(), now
    putEntry(ticket, entry)
    redis.call('ZREM', waiters, ticket)
    redis.call('ZADD', held, slot, ticket)
    wake(ticket)
  end
end

local function removeSlots(from)
  for _, ticket in ipairs(redis.call('ZRANGEBYSCORE', held, from, '+inf')) do
    local entry = getEntry(ticket)
    entry.removed = 1
    putEntry(ticket, entry)
    wake(ticket)
  end
end

-- Nobody announces that a lease has run out, so a waiter polls when the first one does.
local function untilFirstExpiry()
  return redis.call('ZRANGE', leases, 0, 0, 'WITHSCORES')[2] - now + 1
end

local function ticketStatus(ticket)
  local entry = getEntry(ticket)
  if not entry or entry.token == 0 or tonumber(redis.call('ZSCORE', leases, ticket)) < now then return 'gone' end
  return entry.removed == 1 and 'removed' or 'held'
end

local ops = {}

function ops.acquire(ticket, pid, wait, wanted)
  if redis.call('EXISTS', barred .. ticket) == 1 then return {'unavailable'} end
  local entry = getEntry(ticket)
  if entry and entry.removed == 1 then -- before its holder knew of the slot: it gets its place back
    drop(ticket)
    entry.token, entry.removed = 0, 0
  end
  if transient and redis.call('EXISTS', leases) == 0 then
    slots = tonumber(wanted)
    redis.call('HSET', entries, 'slots', wanted)
  elseif transient and slots ~= tonumber(wanted) then
    return {'mismatch', slots or 0}
  end
  if not slots then return {'missing'} end
  entry = entry or {pid = tonumber(pid), since = now, place = nextNumber(), token = 0, removed = 0}
  if entry.token == 0 and not redis.call('ZSCORE', waiters, ticket) then
    putEntry(ticket, entry)
    redis.call('ZADD', waiters, entry.place, ticket)
  end
  local delay = grantSlots()
  entry = getEntry(ticket)
  -- A waiter polls more often than its place needs renewing.
  if entry.token > 0 or (tonumber(redis.call('ZSCORE', leases, ticket)) or 0) <= now + lease * 7 / 8 then
    redis.call('ZADD', leases, now + lease, ticket)
  end
  if entry.token > 0 then return {'held', tonumber(redis.call('ZSCORE', held, ticket)), entry.token} end
  if delay > 0 then return {'wait', delay} end
  if wait == '1' then return {'wait', untilFirstExpiry()} end
  drop(ticket)
  return {'unavailable'}
end

function ops.renew(ticket)
  local status = ticketStatus(ticket)
  if status ~= 'gone' then redis.call('ZADD', leases, now + lease, ticket) end
  return {status}
end

-- With bar, an acquire of the ticket that is still on its way will be refused.
function ops.leave(ticket, bar)
  if bar == '1' then redis.call('SET', barred .. ticket, '', 'PX', lease) end
  drop(ticket)
  grantSlots()
  return {'done'}
end

-- resize and delete are not safe to repeat.
function ops.resize(count, refuse)
  if refuse == (slots and 'exists' or 'missing') then return {refuse} end
  slots = tonumber(count)
  redis.call('HSET', semaphores, id, count)
  removeSlots(slots)
  grantSlots()
  return {'done'}
end

function ops.delete()
  if not slots then return {'missing'} end
  redis.call('HDEL', semaphores, id)
  removeSlots(0)
  for _, ticket in ipairs(redis.call('ZRANGE', waiters, 0, -1)) do
    drop(ticket)
    wake(ticket)
  end
  return {'done'}
end

function ops.drain()
  for _, ticket in ipairs(redis.call('ZRANGE', held, 0, -1)) do
    if getEntry(ticket).removed == 1 then return {'wait'} end
  end
  return {'done'}
end

-- info returns the number of slots, and then for each holder and each waiter its slot
-- (-1 for a waiter), token, process id, time, and 1 if its slot was removed.
function ops.info()
  grantSlots()
  local reply = {slots and 'exists' or 'missing', slots or 0}
  for _, key in ipairs({held, waiters}) do
    local members = redis.call('ZRANGE', key, 0, -1, 'WITHSCORES')
    for i = 1, #members, 2 do
      local entry = getEntry(members[i])
      for _, number in ipairs({key == held and tonumber(members[i + 1]) or -1, entry.token, entry.pid, entry.since, entry.removed}) do
        reply[#reply + 1] = number
      end
    end
  end
  return reply
end

if op ~= 'acquire' and op ~= 'resize' then despite_maxmemory(meta) end
if op == 'verify' then return {ticketStatus(ARGV[6])} end

local expired = redis.call('ZRANGEBYSCORE', leases, '-inf', now - 1)
for _, ticket in ipairs(expired) do drop(ticket) end
if #expired > 0 then grantSlots() end

local reply = ops[op](unpack(ARGV, 6))

-- The keys expire after the last lease, so dead holders and waiters leave nothing behind.
local last = redis.call('ZRANGE', leases, -1, -1, 'WITHSCORES')[2]
if last then
  local moved = redis.call('ZADD', active, 'CH', last, id) == 1
  for _, key in ipairs({entries, leases, waiters, held}) do
    if moved or redis.call('PTTL', key) == -1 then redis.call('PEXPIREAT', key, last + 1000) end
  end
else
  redis.call('ZREM', active, id)
  if transient then redis.call('DEL', entries) end
end
redis.call('ZREMRANGEBYSCORE', active, '-inf', now - 1)
return reply
