-- Returns a log's first and last numbers, its size, the time of its oldest entry or 0, and 1
-- if the script has more entries to delete.
local log = load_log(KEYS[1])
if not log then return nil end
local more = trim_and_save_log(log)
return {log.first, log.last, log.offset - log.first_offset, log.first_time, more and 1 or 0}
