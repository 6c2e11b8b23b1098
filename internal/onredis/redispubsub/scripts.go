package redispubsub

import (
	_ "embed"

	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// The Lua of durable subscriptions. Each file explains its arguments and its reply.
var (
	//go:embed lua/subscription.lua
	subscriptionLua string
	//go:embed lua/load.lua
	loadLua string
	//go:embed lua/unpark.lua
	unparkLua string
	//go:embed lua/configure.lua
	configureLua string
	//go:embed lua/delete.lua
	deleteLua string
	//go:embed lua/trim.lua
	trimLua string
	//go:embed lua/info.lua
	infoLua string
	//go:embed lua/purge.lua
	purgeLua string
	//go:embed lua/parked.lua
	parkedLua string
	//go:embed lua/retry_all.lua
	retryAllLua string
	//go:embed lua/retry_some.lua
	retrySomeLua string
	//go:embed lua/publish.lua
	publishLua string
	//go:embed lua/renew_lease.lua
	renewLeaseLua string
	//go:embed lua/leave.lua
	leaveLua string
	//go:embed lua/take.lua
	takeLua string
	//go:embed lua/settle.lua
	settleLua string
)

// Each script is its own file, after the files whose definitions it uses.
var (
	configureScript     = core.NewOnceScript(subscriptionLua, configureLua)
	deleteDurableScript = core.NewOnceScript(deleteLua)
	trimScript          = core.NewScript(subscriptionLua, loadLua, trimLua)
	durableInfoScript   = core.NewScript(subscriptionLua, loadLua, infoLua)
	purgeScript         = core.NewOnceScript(subscriptionLua, loadLua, purgeLua)
	parkedScript        = core.NewScript(subscriptionLua, loadLua, parkedLua)
	retryAllScript      = core.NewOnceScript(subscriptionLua, loadLua, unparkLua, retryAllLua)
	retrySomeScript     = core.NewOnceScript(subscriptionLua, loadLua, unparkLua, retrySomeLua)
	publishScript       = core.NewOnceScript(subscriptionLua, logLua, publishLua)
	renewLeaseScript    = core.NewScript(subscriptionLua, loadLua, renewLeaseLua)
	leaveScript         = core.NewScript(subscriptionLua, loadLua, leaveLua)
	takeScript          = core.NewOnceScript(subscriptionLua, loadLua, takeLua)
	settleScript        = core.NewOnceScript(subscriptionLua, loadLua, settleLua)
)
