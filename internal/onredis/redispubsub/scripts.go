package redispubsub

import (
	_ "embed"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// The Lua of durable subscriptions. Each file explains its arguments and its reply.
var (
	//go:embed lua/keys.lua
	keysLua string
	//go:embed lua/subscription.lua
	statesLua string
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
	//go:embed lua/some_parked.lua
	someParkedLua string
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

// subscriptionLua has the functions of every script that touches a durable subscription.
var subscriptionLua = attemptRulesLua + keysLua + statesLua

// attemptRulesLua gives the scripts the constants by which both engines count attempts.
var attemptRulesLua = fmt.Sprintf("local ISOLATE_AFTER, FREE_CLOSES, DEADLINE, DIED, PANICKED, CLOSED = %d, %d, %q, %q, %q, %q\n",
	engine.IsolateAfter, engine.FreeCloses, engine.ReasonDeadline, engine.ReasonDied, engine.ReasonPanicked, engine.ReasonClosed)

// Each script is its own file, after the files whose definitions it uses.
var (
	configureScript     = core.NewOnceScript(subscriptionLua, configureLua)
	deleteDurableScript = core.NewOnceScript(deleteLua)
	trimScript          = core.NewScript(subscriptionLua, loadLua, trimLua)
	durableInfoScript   = core.NewScript(subscriptionLua, loadLua, infoLua)
	purgeScript         = core.NewOnceScript(subscriptionLua, loadLua, purgeLua)
	parkedScript        = core.NewScript(subscriptionLua, loadLua, parkedLua)
	retryAllScript      = core.NewOnceScript(subscriptionLua, loadLua, unparkLua, retryAllLua)
	someParkedScript    = core.NewOnceScript(subscriptionLua, loadLua, unparkLua, someParkedLua)
	publishScript       = core.NewOnceScript(publishParts...)
	renewLeaseScript    = core.NewScript(subscriptionLua, loadLua, renewLeaseLua)
	leaveScript         = core.NewScript(subscriptionLua, loadLua, leaveLua)
	takeScript          = core.NewOnceScript(subscriptionLua, loadLua, takeLua)
	settleScript        = core.NewOnceScript(settleParts...)
)

// These two also run as parts of a batch.
var (
	publishParts = []string{subscriptionLua, logLua, publishLua}
	settleParts  = []string{subscriptionLua, loadLua, settleLua}
)
