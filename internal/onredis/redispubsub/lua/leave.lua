-- Removes a member that is closing. Its messages go to other members.
local member, panicking = unpack(ARGV)
remove_member(sub, member, panicking == '1' and PANICKED or CLOSED)
save(sub)
return 1
