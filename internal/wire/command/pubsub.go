package command

func (s *session) pubsubChannels(args [][]byte) {
	if !s.atMostOnePattern(args) {
		return
	}
	channels, err := s.service.db.Channels(s.ctx, toStrings(args[2:])...)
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

func (s *session) pubsubNumSub(args [][]byte) {
	counts, err := s.service.db.NumSub(s.ctx, toStrings(args[2:])...)
	if err != nil {
		s.fail(err)
		return
	}
	s.replyCounts(args[2:], counts)
}

func (s *session) pubsubNumPat([][]byte) {
	n, err := s.service.db.NumPat(s.ctx)
	if err != nil {
		s.fail(err)
		return
	}
	s.reply().Int(int64(n))
}

// A file has no shard channels. The two queries about them exist because
// PUBSUB HELP, which is Redis's, names them.

func (s *session) pubsubShardChannels(args [][]byte) {
	if s.atMostOnePattern(args) {
		s.reply().Array(0)
	}
}

func (s *session) pubsubShardNumSub(args [][]byte) {
	s.replyCounts(args[2:], make([]int, len(args[2:])))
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

func (s *session) replyCounts(channels [][]byte, counts []int) {
	w := s.reply()
	w.Array(2 * len(channels)) // not a map, even in RESP3
	for i, channel := range channels {
		w.Bulk(channel)
		w.Int(int64(counts[i]))
	}
}
