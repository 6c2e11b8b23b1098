-- Renews a member's lease, and registers the member if it is new.
local member, lease, record = unpack(ARGV)
renew_lease(sub, member, lease, record)
return 1
