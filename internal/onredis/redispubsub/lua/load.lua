-- Follows subscription.lua in a script on one subscription. It loads the subscription at
-- KEYS[1] as sub, and ends the script with nil if there is none.
local sub = load_subscription(KEYS[1])
if not sub then return nil end
despite_maxmemory(sub.key)
