package command

// A command describes one Redis command or subcommand.
type command struct {
	name    string // in lower case; "client|list" for a subcommand
	arity   int    // arguments with the name; -n means at least n
	flags   flags
	run     func(s *session, args [][]byte)
	usage   string // for HELP and COMMAND DOCS: "name", "[optional]", "repeated..."
	summary string
	subs    []*command

	group  string // what redis-cli's help files it under
	byName map[string]*command
}

type flags uint8

const (
	beforeAuth      flags = 1 << iota // allowed without a password
	whileSubscribed                   // allowed in RESP2's subscribed state
	notQueued                         // runs at once inside MULTI
	seesPublishes                     // EXEC may not move a later publish ahead of it
	publishes                         // waits for what other clients sent before it
)

const subscription = whileSubscribed | seesPublishes

// root has every command as a subcommand. It is filled by init, because COMMAND is in
// the table and also reads it, which would be an initialization cycle.
var root command

func init() {
	root.subs = append(root.subs, group("pubsub",
		&command{name: "subscribe", arity: -2, flags: subscription, run: channelTopics.subscribe,
			usage: "channel...", summary: "Receive what is published to channels."},
		&command{name: "psubscribe", arity: -2, flags: subscription, run: patternTopics.subscribe,
			usage: "pattern...", summary: "Receive what is published to channels that match patterns."},
		&command{name: "unsubscribe", arity: -1, flags: subscription, run: channelTopics.unsubscribe,
			usage: "[channel...]", summary: "Leave some channels, or all."},
		&command{name: "punsubscribe", arity: -1, flags: subscription, run: patternTopics.unsubscribe,
			usage: "[pattern...]", summary: "Leave some patterns, or all."},
		&command{name: "publish", arity: 3, flags: publishes, run: (*session).publish,
			usage: "channel message", summary: "Send a message, and count its deliveries."},
		&command{name: "ssubscribe", arity: -2, flags: subscription, run: shardTopics.subscribe,
			usage: "shardchannel...", summary: "Receive what is published to shard channels."},
		&command{name: "sunsubscribe", arity: -1, flags: subscription, run: shardTopics.unsubscribe,
			usage: "[shardchannel...]", summary: "Leave some shard channels, or all."},
		&command{name: "spublish", arity: 3, flags: publishes | seesPublishes, run: (*session).spublish,
			usage: "shardchannel message", summary: "Send a message to a shard channel, and count its deliveries."},
		&command{name: "pubsub", arity: -2, summary: "Inspect the subscriptions of every process on the file.", subs: []*command{
			{name: "channels", arity: -2, flags: seesPublishes, run: (*session).pubsubChannels,
				usage: "[pattern]", summary: "List the channels that have subscribers."},
			{name: "numsub", arity: -2, flags: seesPublishes, run: (*session).pubsubNumSub,
				usage: "[channel...]", summary: "Count the subscribers of channels."},
			{name: "numpat", arity: 2, flags: seesPublishes, run: (*session).pubsubNumPat,
				summary: "Count the patterns that have subscribers."},
			{name: "shardchannels", arity: -2, run: (*session).pubsubShardChannels,
				usage: "[pattern]", summary: "List the shard channels that have subscribers."},
			{name: "shardnumsub", arity: -2, run: (*session).pubsubShardNumSub,
				usage: "[shardchannel...]", summary: "Count the subscribers of shard channels."},
			{name: "help", arity: 2, run: (*session).pubsubHelp, summary: "List the subcommands."},
		}},
	)...)
	root.subs = append(root.subs, group("transactions",
		&command{name: "multi", arity: 1, flags: notQueued, run: (*session).multi,
			summary: "Start queueing commands."},
		&command{name: "exec", arity: 1, flags: notQueued | publishes, run: (*session).exec,
			summary: "Run the queued commands, with their publishes in one commit."},
		&command{name: "discard", arity: 1, flags: notQueued, run: (*session).discard,
			summary: "Forget the queued commands."},
	)...)
	root.subs = append(root.subs, group("connection",
		&command{name: "ping", arity: -1, flags: whileSubscribed, run: (*session).ping,
			usage: "[message]", summary: "Check that the connection works."},
		&command{name: "echo", arity: 2, run: (*session).echo,
			usage: "message", summary: "Get a message back."},
		&command{name: "quit", arity: -1, flags: beforeAuth | whileSubscribed | notQueued, run: (*session).quit,
			summary: "Close the connection."},
		&command{name: "reset", arity: 1, flags: beforeAuth | whileSubscribed | notQueued, run: (*session).reset,
			summary: "Make the connection as good as new."},
		&command{name: "select", arity: 2, run: (*session).selectIndex,
			usage: "index", summary: "Choose a database number, which pub/sub ignores."},
		&command{name: "auth", arity: -2, flags: beforeAuth, run: (*session).auth,
			usage: "[username] password", summary: "Log in."},
		&command{name: "hello", arity: -1, flags: beforeAuth, run: (*session).hello,
			usage: "[protover] [option...]", summary: "Choose RESP2 or RESP3, with the options AUTH username password and SETNAME name."},
		&command{name: "client", arity: -2, summary: "Name, inspect and quieten connections.", subs: []*command{
			{name: "id", arity: 2, run: (*session).clientID, summary: "Get this connection's number."},
			{name: "getname", arity: 2, run: (*session).clientGetName, summary: "Get this connection's name."},
			{name: "setname", arity: 3, run: (*session).clientSetName,
				usage: "name", summary: "Name this connection."},
			{name: "setinfo", arity: 4, run: (*session).clientSetInfo,
				usage: "LIB-NAME|LIB-VER value", summary: "Say which library this connection uses."},
			{name: "list", arity: -2, run: (*session).clientList,
				usage: "[filter...]", summary: "Describe the connections: all, those of TYPE normal or pubsub, or those with an ID."},
			{name: "reply", arity: 3, run: (*session).clientReply,
				usage: "ON|OFF|SKIP", summary: "Turn replies on or off, or skip the next."},
			{name: "tracking", arity: -3, run: (*session).clientTracking,
				usage: "ON|OFF [option...]", summary: "Ask to be told of changed keys, of which there are none."},
			{name: "caching", arity: 3, run: (*session).clientCaching,
				usage: "YES|NO", summary: "Say whether to track the next command's keys."},
			{name: "getredir", arity: 2, run: (*session).clientGetRedir, summary: "Get the connection that tracking is redirected to."},
			{name: "help", arity: 2, run: (*session).help, summary: "List the subcommands."},
		}},
	)...)
	root.subs = append(root.subs, group("server",
		&command{name: "info", arity: -1, flags: seesPublishes, run: (*session).info,
			usage: "[section...]", summary: "Describe the server."},
		&command{name: "command", arity: -1, run: (*session).commandInfo, summary: "Describe the commands.", subs: []*command{
			{name: "count", arity: 2, run: (*session).commandCount, summary: "Count the commands."},
			{name: "list", arity: 2, run: (*session).commandList, summary: "List the commands' names."},
			{name: "info", arity: -2, run: (*session).commandInfo,
				usage: "[command...]", summary: "Get the arity and flags of commands."},
			{name: "docs", arity: -2, run: (*session).commandDocs,
				usage: "[command...]", summary: "Get the summary and arguments of commands."},
			{name: "help", arity: 2, run: (*session).help, summary: "List the subcommands."},
		}},
	)...)
	root.index()
}

func group(name string, commands ...*command) []*command {
	for _, c := range commands {
		c.group = name
		group(name, c.subs...)
	}
	return commands
}

// index makes the subcommands findable, and gives them their full names.
func (c *command) index() {
	c.byName = make(map[string]*command, len(c.subs))
	for _, sub := range c.subs {
		c.byName[sub.name] = sub
		if c.name != "" {
			sub.name = c.name + "|" + sub.name
		}
		sub.index()
	}
}

// find returns the subcommand of that name, in any letter case, or nil.
func (c *command) find(name []byte) *command {
	var lower [16]byte
	if len(name) > len(lower) {
		return nil
	}
	return c.byName[string(appendLower(lower[:0], name))]
}

func (c *command) accepts(args int) bool {
	return args == c.arity || c.arity < 0 && args >= -c.arity
}

// appendLower folds ASCII only, as Redis does.
func appendLower(dst, word []byte) []byte {
	for _, c := range word {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		dst = append(dst, c)
	}
	return dst
}

// keyword returns an argument in lower case, for comparing with the name of an option.
func keyword(arg []byte) string { return string(appendLower(nil, arg)) }
