-- Every operation on calls. docs/redis-keys.md describes the keys. Times are the
-- server's, in milliseconds. A call only moves forwards through its states, and each
-- operation acts on one state alone, so running it again changes nothing more:
--
--   new -> queued -> running -> answered -> deleted by its caller
--    |       |          |          +-> dropped (not read in time)
--    |       |          +-> cancelled, abandoned (a silent caller), died (a silent worker)
--    +-------+-> withdrawn, expired (neither has run), lost (by a restart)
--
-- The one step back is unclaim, for a request that never reached its worker.
--
-- ARGV: the operation, the prefixes of keys and of channels, the caller's and the worker's
-- timeouts, and then the operation's arguments. Every reply starts with a status.
local index, streams = KEYS[1], KEYS[2]
local op, base, channels = ARGV[1], ARGV[2], ARGV[3]
local callerTimeout, workerTimeout = tonumber(ARGV[4]), tonumber(ARGV[5])
local now = math.floor(micros / 1000)
local margin, responseTTL, day = 2 * 60000, 20 * 60000, 24 * 3600000

local function callKey(id) return base .. 'call:' .. id end
local function queueKey(endpoint) return base .. 'queue:' .. endpoint end
local function notifyWaiters(kind, name) notify(channels .. kind .. ':' .. name) end

local function extendTTL(key, ttl)
  if redis.call('PTTL', key) < ttl then redis.call('PEXPIRE', key, ttl) end
end

local fields = {'state', 'endpoint', 'since', 'run', 'pickup', 'caller', 'worker', 'claim', 'reply', 'promotion', 'ttl', 'drop'}
local function load(id)
  local values = redis.call('HMGET', callKey(id), unpack(fields))
  if not values[1] then return nil end
  local call = {id = id, key = callKey(id)}
  for i, field in ipairs(fields) do call[field] = values[i] end
  return call
end

-- The headers of a request and of its response have a field each, so that a worker which knows
-- neither does not return the first as the second.
local function envelope(status, call)
  local headers = status == 'answered' and 'response_headers' or 'request_headers'
  return {status, call.id, unpack(redis.call('HMGET', call.key, 'outcome', 'payload', 'stream', 'size', 'reply', headers))}
end

local run, promotion
local function thisRun()
  run = run or run_id(server_info('server'))
  return run
end

local function thisPromotion()
  promotion = promotion or promotion_id(server_info('replication'))
  return promotion
end

-- interrupted reports whether a restart or a failover has come since a call was prepared.
local function interrupted(call)
  return call.run ~= thisRun() or call.promotion and thisPromotion() ~= '' and thisPromotion() ~= call.promotion
end

-- finish leaves only what tells the other side, or a retry, how the call ended.
local function finish(call, state)
  if call.state == 'queued' then redis.call('LREM', queueKey(call.endpoint), 1, call.id) end
  call.state = state
  redis.call('HSET', call.key, 'state', state)
  redis.call('HDEL', call.key, 'payload', 'request_headers', 'response_headers')
  redis.call('PEXPIRE', call.key, callerTimeout + margin)
  redis.call('ZREM', index, call.id)
  notifyWaiters('response', call.id)
  notifyWaiters('cancel', call.id)
end

-- current returns a call, after ending it if its time is up.
local function current(id)
  local call = load(id)
  if not call then return nil end
  if (call.state == 'new' or call.state == 'queued') and interrupted(call) then
    finish(call, 'lost') -- it may have been collected after the snapshot was taken
  elseif call.state == 'queued' and now >= math.min(call.pickup, call.caller) then
    finish(call, 'expired')
  elseif call.state == 'running' and now >= tonumber(call.worker) then
    finish(call, 'died')
  elseif call.state == 'running' and now >= tonumber(call.caller) then
    finish(call, 'abandoned')
  elseif call.state == 'answered' and call.ttl and not call.drop then -- its worker knows no ttl
    redis.call('HSET', call.key, 'drop', now + call.ttl)
  elseif call.state == 'answered' and call.ttl and now >= tonumber(call.drop) then
    finish(call, 'dropped')
    if call.reply then redis.call('ZADD', streams, 'XX', now, call.reply) end
  end
  return call
end

local function touchStream(member, flag)
  redis.call('ZADD', streams, flag, now + callerTimeout, member)
  extendTTL(streams, day + callerTimeout)
end

local function callerHeartbeat(call)
  redis.call('HSET', call.key, 'caller', now + callerTimeout)
  extendTTL(call.key, callerTimeout + margin)
  redis.call('ZADD', index, now + callerTimeout, call.id)
  extendTTL(index, day + callerTimeout)
  if call.state == 'queued' then extendTTL(queueKey(call.endpoint), day) end
  if call.reply then touchStream(call.reply, 'XX') end
end

local function workerHeartbeat(call) redis.call('HSET', call.key, 'worker', now + workerTimeout) end

local ops = {}

-- Sending takes two steps, so that a retry of the second can tell a call that Redis has
-- lost, and that may have run, from one that it has yet to be given.
function ops.prepare(id, endpoint, payload, stream, size, headers)
  local call = load(id)
  if call then return {'done', call.since} end
  local since = string.format('%d%06d', clock[1], clock[2])
  redis.call('HSET', callKey(id), 'state', 'new', 'endpoint', endpoint, 'since', since, 'run', thisRun(),
    'promotion', thisPromotion(), 'outcome', 0, 'payload', payload, 'stream', stream, 'size', size)
  if headers ~= '' then redis.call('HSET', callKey(id), 'request_headers', headers) end
  redis.call('PEXPIRE', callKey(id), callerTimeout + margin)
  return {'done', since}
end

function ops.enqueue(id, since, pickup, ttl)
  local call = current(id)
  if not call or call.since ~= since or call.state == 'lost' then return {'lost'} end
  if call.state == 'new' then
    call.state = 'queued'
    redis.call('HSET', call.key, 'state', call.state, 'pickup', now + pickup)
    if ttl ~= '0' then redis.call('HSET', call.key, 'ttl', ttl) end
    redis.call('PEXPIRE', call.key, math.min(pickup, day) + margin)
    redis.call('RPUSH', queueKey(call.endpoint), id)
    redis.call('ZREMRANGEBYSCORE', index, '-inf', now)
    callerHeartbeat(call)
    notifyWaiters('request', call.endpoint)
  end
  return {'done'}
end

-- poll returns the response, or else the state and the time until a deadline may change it.
function ops.poll(id, byCaller)
  local call = current(id)
  if not call then return {'lost'} end
  if call.state == 'answered' and call.ttl and byCaller then redis.call('HDEL', call.key, 'ttl') end
  if call.state == 'answered' then return envelope(call.state, call) end
  if call.state == 'queued' then return {call.state, tostring(math.min(call.pickup - now, workerTimeout))} end
  if call.state == 'running' then return {call.state, tostring(math.min(call.worker, call.caller) - now)} end
  return {call.state}
end

function ops.forget(id)
  redis.call('DEL', callKey(id))
  redis.call('ZREM', index, id)
  return {'done'}
end

-- withdraw returns the last state, and the body of a response that is now unwanted.
function ops.withdraw(id)
  local call = current(id)
  if not call then return {'lost', ''} end
  if call.state == 'new' or call.state == 'queued' then
    finish(call, 'withdrawn')
  elseif call.state == 'running' or call.state == 'answered' then
    finish(call, 'cancelled')
  end
  return {call.state, call.reply or ''}
end

-- The claim's key is the receipt from which a retry gets the same request. Once it is
-- empty, the claim has been given up.
function ops.collect(claim, endpoint)
  local receipt = base .. 'claim:' .. claim
  local id = redis.call('GET', receipt)
  if id == '' then return {'empty'} end
  local call = id and current(id)
  if call and call.state == 'running' and call.claim == claim then
    workerHeartbeat(call)
    return envelope('collected', call)
  end
  for _ = 1, 256 do -- so that a heap of dead requests does not hold up the server
    id = redis.call('LINDEX', queueKey(endpoint), 0)
    if not id then return {'empty'} end
    call = current(id)
    if call and call.state == 'queued' then
      redis.call('LPOP', queueKey(endpoint))
      redis.call('HSET', call.key, 'state', 'running', 'claim', claim)
      workerHeartbeat(call)
      redis.call('SET', receipt, id, 'PX', workerTimeout + margin)
      return envelope('collected', call)
    end
    if redis.call('LINDEX', queueKey(endpoint), 0) == id then redis.call('LPOP', queueKey(endpoint)) end
  end
  return {'again'}
end

-- unclaim puts the claim's request back at the front of its queue.
function ops.unclaim(claim)
  local id = redis.call('SET', base .. 'claim:' .. claim, '', 'PX', workerTimeout + margin, 'GET')
  local call = id and id ~= '' and load(id)
  if call and call.state == 'running' and call.claim == claim then
    redis.call('HSET', call.key, 'state', 'queued')
    redis.call('HDEL', call.key, 'claim')
    redis.call('LPUSH', queueKey(call.endpoint), id)
    extendTTL(queueKey(call.endpoint), day)
    notifyWaiters('request', call.endpoint)
  end
  return {'done'}
end

-- respond says whether the body, whose row is reply, has become the caller's.
function ops.respond(id, claim, outcome, payload, stream, size, reply, headers)
  redis.call('DEL', base .. 'claim:' .. claim)
  local call = current(id)
  if not call then -- lost, or taken by its caller after an earlier try: the row's deadline will tell
    if reply ~= '' then touchStream(reply, 'NX') end
    return {'unknown'}
  end
  if call.state == 'running' and call.claim == claim then
    call.reply = reply
    redis.call('HSET', call.key, 'state', 'answered', 'outcome', outcome, 'payload', payload, 'stream', stream, 'size', size)
    if reply ~= '' then redis.call('HSET', call.key, 'reply', reply) end
    if call.ttl then redis.call('HSET', call.key, 'drop', now + call.ttl) end
    if headers ~= '' then redis.call('HSET', call.key, 'response_headers', headers) end
    redis.call('PEXPIRE', call.key, math.max(responseTTL, callerTimeout + margin))
    notifyWaiters('response', id)
  end
  return {call.reply == reply and 'delivered' or 'unwanted'}
end

-- fail ends a running call as if its worker had died.
function ops.fail(id, claim)
  redis.call('DEL', base .. 'claim:' .. claim)
  local call = load(id)
  if call and call.state == 'running' and call.claim == claim then finish(call, 'died') end
  return {'done'}
end

-- Each argument of heartbeat is a role followed by an id. The roles are c for a caller,
-- w for a worker and s for a stream's owner.
function ops.heartbeat(...)
  for _, item in ipairs({...}) do
    local role, id = item:sub(1, 1), item:sub(2)
    local call = role ~= 's' and load(id)
    if call and call.state == 'answered' then call = current(id) end
    if role == 's' then
      touchStream(id, 'XX')
    elseif call and role == 'w' and call.state == 'running' then
      workerHeartbeat(call)
    elseif call and role == 'c' and (call.state == 'queued' or call.state == 'running' or call.state == 'answered') then
      callerHeartbeat(call)
    elseif call and role == 'c' and call.state == 'dropped' then
      extendTTL(call.key, callerTimeout + margin)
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

-- orphans returns the rows of the bodies whose owners have stopped sending heartbeats.
function ops.orphans()
  local rows = redis.call('ZRANGEBYSCORE', streams, '-inf', now)
  table.insert(rows, 1, 'done')
  return rows
end

-- info returns the number of streams, then the endpoint, state and time of each
-- live caller's call.
function ops.info()
  local reply = {'done', tostring(redis.call('ZCARD', streams))}
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', index, now + 1, '+inf')) do
    local call = load(id)
    if call and call.state == 'answered' then call = current(id) end
    for _, value in ipairs(call and call.state ~= 'dropped' and {call.endpoint, call.state, call.since} or {}) do reply[#reply + 1] = value end
  end
  return reply
end

if op ~= 'prepare' and op ~= 'addStream' then despite_maxmemory(base) end
return ops[op](unpack(ARGV, 6))
