-- Renews a member's lease if it needs one, and registers the member if it is new.
local member, lease, record = unpack(ARGV)
keep_lease(sub, member, lease, record)
return 1
