package command

import (
	"math"

	"github.com/rlitego/rlite-go/internal/wire/resp"
)

const (
	// redisVersion is the release of Redis that the replies imitate. Clients choose which
	// commands to send by it.
	redisVersion = "7.0.15"
	defaultUser  = "default"
	databases    = 16
)

func (s *session) ping(args [][]byte) {
	w := s.reply()
	switch {
	case len(args) > 2:
		w.Error(wrongArity("ping"))
	case s.inSubscribedMode():
		var message []byte
		if len(args) == 2 {
			message = args[1]
		}
		w.Array(2)
		w.String("pong")
		w.Bulk(message)
	case len(args) == 2:
		w.Bulk(args[1])
	default:
		w.Status("PONG")
	}
}

func (s *session) echo(args [][]byte) { s.reply().Bulk(args[1]) }

func (s *session) quit([][]byte) {
	if s.unsubscribeAll() {
		s.ok()
	}
	s.end(errQuit)
}

func (s *session) reset([][]byte) {
	if !s.unsubscribeAll() {
		return
	}
	s.tx, s.name, s.index, s.out.RESP3, s.tracking = nil, "", 0, false, tracking{}
	s.replies.off, s.replies.skipNext = false, false
	s.authenticated = s.service.config.Password == ""
	s.reply().Status("RESET")
}

// unsubscribeAll ends every subscription without sending confirmations. On failure it
// writes an error reply and returns false.
func (s *session) unsubscribeAll() bool {
	for _, t := range []topics{channelTopics, patternTopics, shardTopics} {
		if err := t.drop(s, t.set(s).names()); err != nil {
			s.fail(err)
			return false
		}
		*t.set(s) = topicSet{}
	}
	return true
}

func (s *session) selectIndex(args [][]byte) {
	switch n, ok := resp.ParseInt(args[1]); {
	case !ok:
		s.reply().Error(notInteger)
	case n < math.MinInt32 || n > math.MaxInt32:
		s.reply().Error("ERR value is out of range, value must between -2147483648 and 2147483647")
	case n < 0 || n >= databases:
		s.reply().Error("ERR DB index is out of range")
	default:
		s.index = int(n)
		s.ok()
	}
}

func (s *session) auth(args [][]byte) {
	user := defaultUser
	switch {
	case len(args) > 3:
		s.reply().Error(syntaxError)
		return
	case len(args) == 3:
		user = string(args[1])
	case s.service.config.Password == "":
		s.reply().Error("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
		return
	}
	if s.logIn(user, args[len(args)-1]) {
		s.ok()
	}
}

// logIn authenticates the session. On failure it writes an error reply and returns
// false.
func (s *session) logIn(user string, password []byte) bool {
	if !s.service.checkCredentials(user, password) {
		// The user's name is left out too, since people type passwords in its place.
		s.service.failedLogins.warn("authentication failed", "client", s.addr)
		s.reply().Error("WRONGPASS invalid username-password pair or user is disabled.")
		return false
	}
	s.authenticated = true
	return true
}

func (s *session) hello(args [][]byte) {
	version := int64(s.protocol())
	if len(args) > 1 {
		var ok bool
		if version, ok = resp.ParseInt(args[1]); !ok {
			s.reply().Error("ERR Protocol version is not an integer or out of range")
			return
		}
		if version != 2 && version != 3 {
			s.reply().Error("NOPROTO unsupported protocol version")
			return
		}
		if !s.helloOptions(args[2:]) {
			return
		}
	}
	if !s.authenticated {
		s.reply().Error("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time")
		return
	}
	s.out.RESP3 = version == 3
	w := s.reply()
	w.Map(7)
	writePair(w, "server", "redis")
	writePair(w, "version", redisVersion)
	w.String("proto")
	w.Int(version)
	w.String("id")
	w.Int(s.id)
	writePair(w, "mode", "standalone")
	writePair(w, "role", "master")
	w.String("modules")
	w.Array(0)
}

// helloOptions applies the options of HELLO one by one, like Redis 7.0. On failure it
// writes an error reply and returns false.
func (s *session) helloOptions(options [][]byte) bool {
	for len(options) > 0 {
		switch option := keyword(options[0]); {
		case option == "auth" && len(options) >= 3:
			if !s.logIn(string(options[1]), options[2]) {
				return false
			}
			options = options[3:]
		case option == "setname" && len(options) >= 2:
			if !s.setName(options[1]) {
				return false
			}
			options = options[2:]
		default:
			s.reply().Error("ERR Syntax error in HELLO option " + quoted(options[0]))
			return false
		}
	}
	return true
}

func (s *session) protocol() int {
	if s.out.RESP3 {
		return 3
	}
	return 2
}

func writePair(w *resp.Writer, key, value string) {
	w.String(key)
	w.String(value)
}
