package command

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/wire/resp"
	"github.com/rlitego/rlite-go/pubsub"
)

// A transport carries a session's output to its client.
type transport interface {
	// attach is called once, when the session creates its subscriber.
	attach(sub *pubsub.Subscriber)
	// subscriberOption is what the transport asks of that subscriber.
	subscriberOption() pubsub.SubscriberOption
	// awaitEarlier returns when a publish may go ahead: what other clients sent before it
	// has taken effect.
	awaitEarlier()
	// deliver writes every message that is waiting now, if messages are pushed.
	deliver()
	// sendIfFull may send the output so far. It is called between replies, so that a
	// long run of them need not be held in memory.
	sendIfFull()
}

// errQuit ends a session whose client asked for that.
var errQuit = errors.New("quit")

// A session is the state of one connection. Its transport ensures that only one
// goroutine uses it at a time. Only describe may be called concurrently.
type session struct {
	service   *Service
	transport transport
	ctx       context.Context // bounds calls to the database
	noWait    context.Context // ctx, but ended by a wait for room; nil until needed
	ended     error           // why no more commands may run
	cause     error           // the database's error behind the last error reply

	out        resp.Writer // what is to be sent
	suppressed resp.Writer // takes the replies that CLIENT REPLY suppresses

	identity
	authenticated bool
	replies       replyMode
	sub           *pubsub.Subscriber // nil until the first subscription
	channels      topicSet
	patterns      topicSet
	shardChannels topicSet
	tracking      tracking
	tx            *transaction         // nil outside MULTI
	batch         []pubsub.Publication // deferred publishes, not yet committed
	lastChannel   string               // the channel of the latest PUBLISH
	handled       int64                // commands not yet added to the service's count

	snapshotMu sync.Mutex // guards snapshot, which other sessions read
	snapshot   client
}

// replyMode is the state of CLIENT REPLY.
type replyMode struct {
	off      bool
	skip     bool // suppress the reply to the current command
	skipNext bool
}

func (sv *Service) newSession(ctx context.Context, t transport, addr, localAddr string) *session {
	s := &session{
		service:       sv,
		transport:     t,
		ctx:           ctx,
		identity:      identity{addr: addr, localAddr: localAddr, since: time.Now()},
		authenticated: sv.config.Password == "",
	}
	sv.register(s)
	return s
}

// close ends the session's subscriptions.
func (s *session) close() error {
	s.service.unregister(s)
	if s.sub == nil {
		return nil
	}
	return s.sub.Close()
}

// end stops the session after the current command. Only the first reason is kept.
func (s *session) end(reason error) {
	if s.ended == nil {
		s.ended = reason
	}
}

// handle runs one request. A PUBLISH may be deferred in s.batch, still pointing into
// args, until another kind of command arrives or commitPending is called.
func (s *session) handle(args [][]byte) {
	if s.deferPublish(args) {
		return
	}
	if len(args) > 0 {
		s.handled++
		c, refusal := s.resolve(args)
		s.commitBatch()
		if refusal == "" && c.flags&publishes != 0 {
			s.transport.awaitEarlier()
		}
		s.commitGroup()
		s.dispatch(c, refusal, args)
	}
	s.replies.skip, s.replies.skipNext = s.replies.skipNext, false
}

// commitPending commits the deferred publishes, and adds the commands handled so far
// to the service's count.
func (s *session) commitPending() {
	s.commitBatch()
	s.service.commands.Add(s.handled)
	s.handled = 0
}

// resolve finds the command of a request, and makes Redis's checks in Redis's order.
// If a check fails, refusal is the text of the error reply. c is nil if there is no
// such command.
func (s *session) resolve(args [][]byte) (c *command, refusal string) {
	if c = root.find(args[0]); c == nil {
		return nil, unknownCommand(args)
	}
	if len(c.subs) > 0 && len(args) > 1 {
		parent := c
		if c = parent.find(args[1]); c == nil {
			return nil, fmt.Sprintf("ERR unknown subcommand '%s'. Try %s HELP.", excerpt(args[1], maxExcerpt), strings.ToUpper(parent.name))
		}
	}
	switch {
	case !c.accepts(len(args)):
		return c, wrongArity(c.name)
	case !s.authenticated && c.flags&beforeAuth == 0:
		return c, "NOAUTH Authentication required."
	case s.inSubscribedMode() && c.flags&whileSubscribed == 0:
		return c, "ERR Can't execute '" + c.name + "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
	}
	return c, ""
}

func (s *session) dispatch(c *command, refusal string, args [][]byte) {
	if c == nil {
		s.refuse(refusal)
		return
	}
	switch {
	case refusal != "" && c.name == "exec":
		s.tx = nil
		s.reply().Error("EXECABORT Transaction discarded because of: " + strings.TrimPrefix(refusal, "ERR "))
	case refusal != "":
		s.refuse(refusal)
	case s.tx != nil && c.flags&notQueued == 0:
		s.enqueue(c, args)
	default:
		c.run(s, args)
	}
	s.updateSnapshot(c.name)
}

// refuse writes the error reply for a command that was not run. Inside MULTI it also
// aborts the transaction.
func (s *session) refuse(text string) {
	if s.tx != nil {
		s.tx.abort()
	}
	s.reply().Error(text)
}

// reply returns the writer for the current command's reply, which CLIENT REPLY may
// suppress. Messages and confirmations are never suppressed, and go straight to s.out.
func (s *session) reply() *resp.Writer {
	if s.replies.off || s.replies.skip {
		s.suppressed.Buf = s.suppressed.Buf[:0]
		return &s.suppressed
	}
	return &s.out
}

func (s *session) ok() { s.reply().Status("OK") }

// fail answers with an error from the database.
func (s *session) fail(err error) {
	s.cause = err
	s.reply().Error("ERR " + err.Error())
}

// subscriptions returns the number of the session's subscriptions of all kinds.
func (s *session) subscriptions() int {
	return s.channels.len() + s.patterns.len() + s.shardChannels.len()
}

// memory returns about how many bytes the session's subscriptions and transaction take.
func (s *session) memory() int {
	n := s.channels.bytes + s.patterns.bytes + s.shardChannels.bytes + len(s.name) + len(s.libName) + len(s.libVersion)
	if s.tx != nil {
		n += s.tx.bytes
	}
	return n
}

// inSubscribedMode reports whether the session is in RESP2's subscribed state. Few
// commands are allowed there, because a client could not tell their replies from
// messages.
func (s *session) inSubscribedMode() bool { return !s.out.RESP3 && s.subscriptions() > 0 }

const (
	syntaxError = "ERR syntax error"
	notInteger  = "ERR value is not an integer or out of range"
	maxExcerpt  = 128
)

func wrongArity(name string) string {
	return "ERR wrong number of arguments for '" + name + "' command"
}

func unknownCommand(args [][]byte) string {
	var rest string
	for _, arg := range args[1:] {
		if len(rest) >= maxExcerpt {
			break
		}
		rest += "'" + excerpt(arg, maxExcerpt-len(rest)) + "' "
	}
	return "ERR unknown command '" + excerpt(args[0], maxExcerpt) + "', with args beginning with: " + rest
}

// excerpt returns as much of arg as Redis quotes in an error: at most limit
// bytes, and none after a NUL.
func excerpt(arg []byte, limit int) string {
	arg, _, _ = bytes.Cut(arg[:min(limit, len(arg))], []byte{0})
	return string(arg)
}

// quoted returns arg in single quotes, cut at its first NUL as Redis cuts it.
func quoted(arg []byte) string { return "'" + excerpt(arg, len(arg)) + "'" }

func toStrings(args [][]byte) []string {
	names := make([]string, len(args))
	for i, arg := range args {
		names[i] = string(arg)
	}
	return names
}
