-- Every operation on calls. docs/redis-keys.md describes the keys. Times are the
-- server's, in milliseconds. A call only moves forwards through its states, and each
-- operation acts on one state alone, so running it again changes nothing more:
--
--   new -> queued -> running -> answered -> deleted by its caller
--    |       |          |
--    |       |          +-> cancelled, abandoned (a silent caller), died (a silent worker)
--    +-------+-> withdrawn, expired (neither has run), lost (by a restart)
--
-- The one step back is unclaim, for a request that never reached its worker.
local index, streams = KEYS[1], KEYS[2]
local op, base, channels = ARGV[1], ARGV[2], ARGV[3]
local callerTimeout, workerTimeout = tonumber(ARGV[4]), tonumber(ARGV[5])
local now = math.floor(micros / 1000)
local margin, responseTTL, day = 2 * 60000, 20 * 60000, 24 * 3600000

local function callKey(id) return base .. 'call:' .. id end
local function queueKey(endpoint) return base .. 'queue:' .. endpoint end
local function pulse(kind, name) notify(channels .. kind .. ':' .. name) end

local function keep(key, ttl)
  if redis.call('PTTL', key) < ttl then redis.call('PEXPIRE', key, ttl) end
end

local fields = {'state', 'endpoint', 'since', 'run', 'pickup', 'caller', 'worker', 'claim', 'reply'}
local function load(id)
  local values = redis.call('HMGET', callKey(id), unpack(fields))
  if not values[1] then return nil end
  local c = {id = id, key = callKey(id)}
  for i, field in ipairs(fields) do c[field] = values[i] end
  return c
end

local function envelope(status, c)
  return {status, c.id, unpack(redis.call('HMGET', c.key, 'outcome', 'payload', 'stream', 'size', 'reply'))}
end

local run
local function thisRun()
  run = run or run_id(server_info('server'))
  return run
end

-- finish leaves only what tells the other side, or a retry, how the call ended.
local function finish(c, state)
  if c.state == 'queued' then redis.call('LREM', queueKey(c.endpoint), 1, c.id) end
  c.state = state
  redis.call('HSET', c.key, 'state', state)
  redis.call('HDEL', c.key, 'payload')
  redis.call('PEXPIRE', c.key, callerTimeout + margin)
  redis.call('ZREM', index, c.id)
  pulse('response', c.id)
  pulse('cancel', c.id)
end

-- current returns a call, after ending it if its time is up.
local function current(id)
  local c = load(id)
  if not c then return nil end
  if (c.state == 'new' or c.state == 'queued') and c.run ~= thisRun() then
    finish(c, 'lost') -- it may have been collected after the snapshot was taken
  elseif c.state == 'queued' and now >= math.min(c.pickup, c.caller) then
    finish(c, 'expired')
  elseif c.state == 'running' and now >= tonumber(c.worker) then
    finish(c, 'died')
  elseif c.state == 'running' and now >= tonumber(c.caller) then
    finish(c, 'abandoned')
  end
  return c
end

local function touchStream(member, flag)
  redis.call('ZADD', streams, flag, now + callerTimeout, member)
  keep(streams, day + callerTimeout)
end

local function callerBeat(c)
  redis.call('HSET', c.key, 'caller', now + callerTimeout)
  keep(c.key, callerTimeout + margin)
  redis.call('ZADD', index, now + callerTimeout, c.id)
  keep(index, day + callerTimeout)
  if c.state == 'queued' then keep(queueKey(c.endpoint), day) end
  if c.reply then touchStream(c.reply, 'XX') end
end

local function workerBeat(c) redis.call('HSET', c.key, 'worker', now + workerTimeout) end

local ops = {}

-- Sending takes two steps, so that a retry of the second can tell a call that Redis has
-- lost, and that may have run, from one that it has yet to be given.
function ops.prepare(id, endpoint, payload, stream, size)
  local c = load(id)
  if c then return {'done', c.since} end
  local since = string.format('%d%06d', clock[1], clock[2])
  redis.call('HSET', callKey(id), 'state', 'new', 'endpoint', endpoint, 'since', since, 'run', thisRun(),
    'outcome', 0, 'payload', payload, 'stream', stream, 'size', size)
  redis.call('PEXPIRE', callKey(id), callerTimeout + margin)
  return {'done', since}
end

function ops.enqueue(id, since, pickup)
  local c = current(id)
  if not c or c.since ~= since or c.state == 'lost' then return {'lost'} end
  if c.state == 'new' then
    c.state = 'queued'
    redis.call('HSET', c.key, 'state', c.state, 'pickup', now + pickup)
    redis.call('PEXPIRE', c.key, math.min(pickup, day) + margin)
    redis.call('RPUSH', queueKey(c.endpoint), id)
    redis.call('ZREMRANGEBYSCORE', index, '-inf', now)
    callerBeat(c)
    pulse('request', c.endpoint)
  end
  return {'done'}
end

-- look returns the response, or the state and how long until it can change unannounced.
function ops.look(id)
  local c = current(id)
  if not c then return {'lost'} end
  if c.state == 'answered' then return envelope(c.state, c) end
  if c.state == 'queued' then return {c.state, tostring(math.min(c.pickup - now, workerTimeout))} end
  if c.state == 'running' then return {c.state, tostring(math.min(c.worker, c.caller) - now)} end
  return {c.state}
end

function ops.forget(id)
  redis.call('DEL', callKey(id))
  redis.call('ZREM', index, id)
  return {'done'}
end

-- withdraw returns the last state, and the body of a response that is now unwanted.
function ops.withdraw(id)
  local c = current(id)
  if not c then return {'lost', ''} end
  if c.state == 'new' or c.state == 'queued' then
    finish(c, 'withdrawn')
  elseif c.state == 'running' or c.state == 'answered' then
    finish(c, 'cancelled')
  end
  return {c.state, c.reply or ''}
end

-- The claim's key is the receipt from which a retry gets the same request. Once it is
-- empty, the claim has been given up.
function ops.collect(claim, endpoint)
  local receipt = base .. 'claim:' .. claim
  local id = redis.call('GET', receipt)
  if id == '' then return {'empty'} end
  local c = id and current(id)
  if c and c.state == 'running' and c.claim == claim then
    workerBeat(c)
    return envelope('collected', c)
  end
  for _ = 1, 256 do -- so that a heap of dead requests does not hold up the server
    id = redis.call('LINDEX', queueKey(endpoint), 0)
    if not id then return {'empty'} end
    c = current(id)
    if c and c.state == 'queued' then
      redis.call('LPOP', queueKey(endpoint))
      redis.call('HSET', c.key, 'state', 'running', 'claim', claim)
      workerBeat(c)
      redis.call('SET', receipt, id, 'PX', workerTimeout + margin)
      return envelope('collected', c)
    end
    if redis.call('LINDEX', queueKey(endpoint), 0) == id then redis.call('LPOP', queueKey(endpoint)) end
  end
  return {'again'}
end

function ops.unclaim(claim)
  local id = redis.call('SET', base .. 'claim:' .. claim, '', 'PX', workerTimeout + margin, 'GET')
  local c = id and id ~= '' and load(id)
  if c and c.state == 'running' and c.claim == claim then
    redis.call('HSET', c.key, 'state', 'queued')
    redis.call('HDEL', c.key, 'claim')
    redis.call('LPUSH', queueKey(c.endpoint), id)
    keep(queueKey(c.endpoint), day)
    pulse('request', c.endpoint)
  end
  return {'done'}
end

-- respond says whether the body, whose row is reply, has become the caller's.
function ops.respond(id, claim, outcome, payload, stream, size, reply)
  redis.call('DEL', base .. 'claim:' .. claim)
  local c = current(id)
  if not c then -- lost, or taken by its caller after an earlier try: the row's deadline will tell
    if reply ~= '' then touchStream(reply, 'NX') end
    return {'unknown'}
  end
  if c.state == 'running' and c.claim == claim then
    c.reply = reply
    redis.call('HSET', c.key, 'state', 'answered', 'outcome', outcome, 'payload', payload, 'stream', stream, 'size', size)
    if reply ~= '' then redis.call('HSET', c.key, 'reply', reply) end
    redis.call('PEXPIRE', c.key, math.max(responseTTL, callerTimeout + margin))
    pulse('response', id)
  end
  return {c.reply == reply and 'delivered' or 'unwanted'}
end

function ops.resign(id, claim)
  redis.call('DEL', base .. 'claim:' .. claim)
  local c = load(id)
  if c and c.state == 'running' and c.claim == claim then finish(c, 'died') end
  return {'done'}
end

-- beat takes a role (c for caller, w for worker, s for a stream's owner) before each
-- id.
function ops.beat(...)
  for _, item in ipairs({...}) do
    local role, id = item:sub(1, 1), item:sub(2)
    local c = role ~= 's' and load(id)
    if role == 's' then
      touchStream(id, 'XX')
    elseif c and role == 'w' and c.state == 'running' then
      workerBeat(c)
    elseif c and role == 'c' and (c.state == 'queued' or c.state == 'running' or c.state == 'answered') then
      callerBeat(c)
    end
  end
  return {'done'}
end

function ops.addStream(row)
  touchStream(row, 'NX')
  return {'done'}
end

function ops.dropStream(row)
  redis.call('ZREM', streams, row)
  return {'done'}
end

function ops.orphans()
  local rows = redis.call('ZRANGEBYSCORE', streams, '-inf', now)
  table.insert(rows, 1, 'done')
  return rows
end

-- The number of streams, then the endpoint, state and time of each live caller's call.
function ops.info()
  local reply = {'done', tostring(redis.call('ZCARD', streams))}
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', index, now + 1, '+inf')) do
    local c = load(id)
    for _, value in ipairs(c and {c.endpoint, c.state, c.since} or {}) do reply[#reply + 1] = value end
  end
  return reply
end

if op ~= 'prepare' and op ~= 'addStream' then despite_maxmemory(base) end
return ops[op](unpack(ARGV, 6))
