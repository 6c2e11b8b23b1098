-- Returns how many entries a reader has missed, the number of the last that it has missed or
-- passed, that of the last that it is to read, and a page of rows as for deliveries. If the
-- log has been rewound, it returns only the number of its last entry.
--
-- ARGV: an engine.Start, the last number to read or -1 for the newest, and the size of a page.
local kind, seq, time, last, max_bytes = unpack(ARGV)
local log = load_log(KEYS[1])
if not log then return nil end
trim_and_save_log(log)
local from, missed = place(log, kind, seq, time)
if not from then return {log.last} end
last = last == '-1' and log.last or math.min(last, log.last)
if from > last + 1 then from, missed = last + 1, missed - (from - last - 1) end
local rows = {}
for i, entry in ipairs(page(log, from, last, tonumber(max_bytes))) do rows[i] = delivery(entry, 0) end
return {missed, from - 1, last, rows}
