-- Removes a member that is closing. Its messages go to other members, and their attempts
-- do not count toward the limit.
local member = unpack(ARGV)
remove_member(sub, member, false)
save(sub)
return 1
