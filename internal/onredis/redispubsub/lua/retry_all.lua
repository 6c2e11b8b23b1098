-- Retries a chunk of the parked messages. Returns their number and a bookmark for the
-- next run, or 0 when done. The bookmark is the last message that was retried.
local bookmark = unpack(ARGV)
local ids = redis.call('ZRANGEBYSCORE', sub.parked, '(' .. bookmark, '+inf', 'LIMIT', 0, chunk)
unpark(ids)
return {#ids, #ids == chunk and number_of(ids[chunk]) or 0}
