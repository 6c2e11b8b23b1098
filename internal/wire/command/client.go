package command

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/wire/resp"
)

// identity holds a session's id and addresses, and the settings that its client has
// chosen.
type identity struct {
	id                  int64
	addr, localAddr     string
	since               time.Time
	name                string
	libName, libVersion string
	index               int // from SELECT
}

// A client is a snapshot of a session after its last command: one line of CLIENT LIST.
type client struct {
	identity
	command                           string
	active                            time.Time
	channels, patterns, shardChannels int
	queued                            int // -1 outside MULTI
	protocol                          int
}

// updateSnapshot records the session's state for CLIENT LIST. Other sessions read this
// copy, so they never wait for a session that is blocked on its client.
func (s *session) updateSnapshot(command string) {
	c := client{s.identity, command, time.Now(), s.channels.len(), s.patterns.len(), s.shardChannels.len(), -1, s.protocol()}
	if s.tx != nil {
		c.queued = len(s.tx.queue)
	}
	s.snapshotMu.Lock()
	defer s.snapshotMu.Unlock()
	s.snapshot = c
}

// describe returns the latest snapshot. Any goroutine may call it.
func (s *session) describe() client {
	s.snapshotMu.Lock()
	defer s.snapshotMu.Unlock()
	return s.snapshot
}

func (c client) subscribed() bool { return c.channels+c.patterns+c.shardChannels > 0 }

func (c client) String() string {
	var flags string
	if c.subscribed() {
		flags += "P"
	}
	if c.queued >= 0 {
		flags += "x"
	}
	if flags == "" {
		flags = "N"
	}
	return fmt.Sprintf("id=%d addr=%s laddr=%s name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d multi=%d cmd=%s user=%s resp=%d lib-name=%s lib-ver=%s",
		c.id, c.addr, c.localAddr, c.name, secondsSince(c.since), secondsSince(c.active), flags, c.index,
		c.channels, c.patterns, c.shardChannels, c.queued, c.command, defaultUser, c.protocol, c.libName, c.libVersion)
}

func secondsSince(t time.Time) int64 { return int64(time.Since(t) / time.Second) }

func (s *session) clientID([][]byte) { s.reply().Int(s.id) }

func (s *session) clientGetName([][]byte) {
	if s.name == "" {
		s.reply().Null()
	} else {
		s.reply().String(s.name)
	}
}

func (s *session) clientSetName(args [][]byte) {
	if s.setName(args[2]) {
		s.ok()
	}
}

func (s *session) setName(name []byte) bool { return s.setLabel(&s.name, "Client names", name) }

func (s *session) clientSetInfo(args [][]byte) {
	label := map[string]*string{"lib-name": &s.libName, "lib-ver": &s.libVersion}[keyword(args[2])]
	if label == nil {
		s.reply().Error("ERR Unrecognized option " + quoted(args[2]))
	} else if s.setLabel(label, string(args[2]), args[3]) {
		s.ok()
	}
}

// setLabel sets *label if value is printable ASCII without spaces, so that CLIENT LIST
// can be split on spaces. Otherwise it writes an error reply and returns false.
func (s *session) setLabel(label *string, what string, value []byte) bool {
	if slices.ContainsFunc(value, func(c byte) bool { return c < '!' || c > '~' }) {
		s.reply().Error("ERR " + what + " cannot contain spaces, newlines or special characters.")
		return false
	}
	*label = string(value)
	return true
}

func (s *session) clientList(args [][]byte) {
	s.updateSnapshot("client|list")
	clients, refusal := filterClients(s.service.clients(), args[2:])
	if refusal != "" {
		s.reply().Error(refusal)
		return
	}
	var text strings.Builder
	for _, c := range clients {
		fmt.Fprintln(&text, c)
	}
	s.reply().Verbatim(text.String())
}

func filterClients(all []client, filter [][]byte) (clients []client, refusal string) {
	switch {
	case len(filter) == 0:
		return all, ""
	case len(filter) == 2 && keyword(filter[0]) == "type":
		switch kind := keyword(filter[1]); kind {
		case "normal", "pubsub":
			return slices.DeleteFunc(all, func(c client) bool { return c.subscribed() != (kind == "pubsub") }), ""
		case "master", "replica", "slave":
			return nil, ""
		}
		return nil, "ERR Unknown client type " + quoted(filter[1])
	case len(filter) >= 2 && keyword(filter[0]) == "id":
		byID := make(map[int64]client, len(all))
		for _, c := range all {
			byID[c.id] = c
		}
		for _, arg := range filter[1:] {
			id, ok := resp.ParseInt(arg)
			if !ok {
				return nil, "ERR Invalid client ID"
			}
			if c, ok := byID[id]; ok {
				clients = append(clients, c)
				delete(byID, id) // otherwise repeating an id would multiply the reply
			}
		}
		return clients, ""
	}
	return nil, syntaxError
}

func (s *session) clientReply(args [][]byte) {
	switch keyword(args[2]) {
	case "on":
		s.replies.off, s.replies.skip = false, false
		s.ok()
	case "off":
		s.replies.off = true
	case "skip":
		s.replies.skipNext = s.replies.skipNext || !s.replies.off
	default:
		s.reply().Error(syntaxError)
	}
}
