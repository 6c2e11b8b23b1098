package command

import "context"

func (s *session) pubsubChannels(args [][]byte) { s.listChannels(args, s.service.db.Channels) }

func (s *session) pubsubShardChannels(args [][]byte) {
	s.listChannels(args, s.service.db.ShardChannels)
}

func (s *session) listChannels(args [][]byte, list func(context.Context, ...string) ([]string, error)) {
	if !s.atMostOnePattern(args) {
		return
	}
	channels, err := list(s.ctx, toStrings(args[2:])...)
	if err != nil {
		s.fail(err)
		return
	}
	w := s.reply()
	w.Array(len(channels))
	for _, channel := range channels {
		w.String(channel)
	}
}

func (s *session) pubsubNumSub(args [][]byte) { s.countSubscribers(args[2:], s.service.db.NumSub) }

func (s *session) pubsubShardNumSub(args [][]byte) {
	s.countSubscribers(args[2:], s.service.db.ShardNumSub)
}

func (s *session) pubsubNumPat([][]byte) { s.replyCount(s.service.db.NumPat(s.ctx)) }

func (s *session) replyCount(n int, err error) {
	if err != nil {
		s.fail(err)
	} else {
		s.reply().Int(int64(n))
	}
}

func (s *session) pubsubHelp([][]byte) {
	s.replyLines([]string{
		"PUBSUB" + helpHeading,
		"CHANNELS [<pattern>]",
		"    Return the currently active channels matching a <pattern> (default: '*').",
		"NUMPAT",
		"    Return number of subscriptions to patterns.",
		"NUMSUB [<channel> ...]",
		"    Return the number of subscribers for the specified channels, excluding",
		"    pattern subscriptions(default: no channels).",
		"SHARDCHANNELS [<pattern>]",
		"    Return the currently active shard level channels matching a <pattern> (default: '*').",
		"SHARDNUMSUB [<shardchannel> ...]",
		"    Return the number of subscribers for the specified shard level channel(s)",
		"HELP",
		"    Prints this help.",
	})
}

// atMostOnePattern checks that a PUBSUB subcommand has at most one argument. Otherwise
// it writes an error reply and returns false.
func (s *session) atMostOnePattern(args [][]byte) bool {
	if len(args) > 3 {
		s.reply().Error("ERR unknown subcommand or wrong number of arguments for " + quoted(args[1]) + ". Try PUBSUB HELP.")
	}
	return len(args) <= 3
}

func (s *session) countSubscribers(channels [][]byte, count func(context.Context, ...string) ([]int, error)) {
	counts, err := count(s.ctx, toStrings(channels)...)
	if err != nil {
		s.fail(err)
		return
	}
	w := s.reply()
	w.Array(2 * len(channels)) // not a map, even in RESP3
	for i, channel := range channels {
		w.Bulk(channel)
		w.Int(int64(counts[i]))
	}
}
