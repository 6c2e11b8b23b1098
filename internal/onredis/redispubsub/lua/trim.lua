-- Drops a chunk of the messages that exceed a lowered byte limit. Returns 1 when done,
-- and 0 if it must run again.
trim(sub)
save(sub)
return budget > 0 and 1 or 0
