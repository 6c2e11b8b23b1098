package redispubsub

import (
	_ "embed"

	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// The Lua of logs. Each file explains its arguments and its reply.
var (
	//go:embed lua/log.lua
	logLua string
	//go:embed lua/log_configure.lua
	logConfigureLua string
	//go:embed lua/log_delete.lua
	logDeleteLua string
	//go:embed lua/log_info.lua
	logInfoLua string
	//go:embed lua/log_read.lua
	logReadLua string
	//go:embed lua/log_replay.lua
	logReplayLua string
)

var (
	configureLogScript = core.NewOnceScript(subscriptionLua, logLua, logConfigureLua)
	deleteLogScript    = core.NewOnceScript(logDeleteLua)
	logInfoScript      = core.NewScript(subscriptionLua, logLua, logInfoLua)
	readLogScript      = core.NewScript(subscriptionLua, logLua, logReadLua)
	replayScript       = core.NewOnceScript(subscriptionLua, logLua, logReplayLua)
)
