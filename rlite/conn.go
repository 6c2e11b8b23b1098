package rlite

import (
	"context"
	"errors"
	"net"
	"strconv"
	"strings"

	"github.com/rlitego/rlite-go/internal/wire/command"
	"github.com/rlitego/rlite-go/internal/wire/resp"
)

// A Conn runs Redis commands on a database, as one Redis connection would. It is safe for
// concurrent use: commands take turns, and a waiting poll does not block them.
type Conn struct{ conn *command.Conn }

// Conn returns a new connection. It lasts until it or the database is closed.
func (db *DB) Conn() *Conn { return &Conn{db.local.Conn(db)} }

// Dial returns a connection that speaks the Redis protocol to this database, with
// no server or socket. It fits go-redis's Dialer option, and ignores the network
// and the address. Closing the database closes the connection.
func (db *DB) Dial(ctx context.Context, _, _ string) (net.Conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return db.local.Dial(db)
}

// Do runs a command and returns its reply. An error reply is a [*CommandError].
//
// Nothing is pushed to a Conn. Messages, and the confirmations after the first
// when a command names several channels, wait for the command __rlite_poll:
//
//	Do(ctx, "__rlite_poll")         // the next, or a null reply at once
//	Do(ctx, "__rlite_poll", "0")    // waits until there is one, or ctx ends
//	Do(ctx, "__rlite_poll", "2500") // waits 2500 microseconds at most
//
// Confirmations come before messages. A message that was published before an
// UNSUBSCRIBE can still be polled after it.
func (c *Conn) Do(ctx context.Context, name string, args ...string) (Reply, error) {
	v, err := c.conn.Do(ctx, name, args...)
	if refusal, ok := errors.AsType[*command.Error](err); ok {
		return Reply{}, &CommandError{refusal.Text, refusal.Cause}
	} else if err != nil {
		return Reply{}, err
	}
	return replyOf(v), nil
}

// Close ends the connection's subscriptions, and makes every Do in progress
// return [ErrClosed]. Closing again does nothing.
func (c *Conn) Close() error { return c.conn.Close() }

// A CommandError is an error reply.
type CommandError struct {
	Text string // as Redis words it, starting with a code such as ERR
	Err  error  // the database's error behind it, such as [ErrMessageTooLarge], or nil
}

// Error returns Text.
func (e *CommandError) Error() string { return e.Text }

// Unwrap returns Err.
func (e *CommandError) Unwrap() error { return e.Err }

// A Reply is what Redis would answer.
type Reply struct {
	Kind  ReplyKind
	Int   int64   // of a ReplyInt
	Text  string  // of a ReplyStatus, ReplyString or ReplyError; any bytes
	Elems []Reply // of a ReplyArray
}

// ReplyKind says which field of a [Reply] is set.
type ReplyKind uint8

// The kinds of reply are those of RESP2, whatever HELLO has chosen.
const (
	ReplyNull   ReplyKind = iota // no value, no message, or CLIENT REPLY suppressed it
	ReplyStatus                  // such as OK
	ReplyString
	ReplyInt
	ReplyArray // also a map, as keys and values in turn
	ReplyError // only among the elements of EXEC's reply
)

func replyOf(v resp.Value) Reply {
	r := Reply{Int: v.Int, Text: v.Text}
	switch v.Kind {
	case resp.Null:
	case resp.Status:
		r.Kind = ReplyStatus
	case resp.Bulk, resp.Verbatim:
		r.Kind = ReplyString
	case resp.Int:
		r.Kind = ReplyInt
	case resp.Error:
		r.Kind = ReplyError
	case resp.Array, resp.Set, resp.Push, resp.Map:
		r.Kind, r.Elems = ReplyArray, make([]Reply, len(v.Elems))
		for i, elem := range v.Elems {
			r.Elems[i] = replyOf(elem)
		}
	}
	return r
}

// String shows the reply on one line, such as ["subscribe" "news" 1].
func (r Reply) String() string {
	switch r.Kind {
	case ReplyStatus:
		return r.Text
	case ReplyString:
		return strconv.Quote(r.Text)
	case ReplyInt:
		return strconv.FormatInt(r.Int, 10)
	case ReplyError:
		return "(error) " + strconv.Quote(r.Text)
	case ReplyArray:
		elems := make([]string, len(r.Elems))
		for i, elem := range r.Elems {
			elems[i] = elem.String()
		}
		return "[" + strings.Join(elems, " ") + "]"
	}
	return "(nil)"
}
