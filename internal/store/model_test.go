package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
)

// model is what the store should hold.
type model struct {
	rows  map[string]string
	lists [3][]string
	epoch int // the rows whose keys start with an earlier one have been discarded
}

func (m model) clone() model {
	m.rows = maps.Clone(m.rows)
	for i := range m.lists {
		m.lists[i] = slices.Clone(m.lists[i])
	}
	return m
}

type modelRun struct {
	*testing.T
	random  *rand.Rand
	path    string
	handles [3]*Store
	want    model

	inbox  *Inbox // on handles[0]
	unread []string
}

func modelList(i int) ListName { return ListName{Bucket: "entries", Key: fmt.Sprint("list", i)} }

func (r *modelRun) open(i int) {
	s, err := Open(r.path, Options{JournalSize: 4 << 10, Logger: slog.New(slog.DiscardHandler)})
	r.ok(err)
	if r.handles[i] = s; i == 0 {
		r.unread = nil
		r.ok(s.Update(r.Context(), func(tx *Tx) error {
			r.inbox = tx.OpenInbox("inboxes")
			return nil
		}))
		r.ok(r.inbox.CreateFiles())
	}
}

func (r *modelRun) ok(err error) {
	if r.Helper(); err != nil {
		r.Fatal(err)
	}
}

func (r *modelRun) key() string { return fmt.Sprintf("%c%d", 'a'+r.random.IntN(3), r.random.IntN(20)) }

// value is now and then larger than the journal, or than a chunk.
func (r *modelRun) value() string {
	size := r.random.IntN(60)
	if r.random.IntN(150) == 0 {
		size = []int{3000, 5000, boltfile.ChunkSize - codec.FrameSize, 2*boltfile.ChunkSize + 7}[r.random.IntN(4)]
	}
	return strings.Repeat(fmt.Sprint(r.random.Uint32()), size)[:size]
}

// change makes one change to tx and to m, and returns what it sent to the inbox.
func (r *modelRun) change(tx *Tx, m *model) (sent []string) {
	key, value, i := r.key(), r.value(), r.random.IntN(len(m.lists))
	list := tx.List(modelList(i))
	// split makes a body of the end of some values.
	split := func() ([]byte, Body) {
		if n := len(value) / 2; n > 0 && r.random.IntN(4) == 0 {
			return []byte(value[:n]), tx.Body([]byte(value[n:]), nil)
		}
		return []byte(value), Body{}
	}
	switch n := r.random.IntN(100); {
	case n < 1:
		tx.Discard("rows", m.key(""))
		clear(m.rows)
		m.epoch++
	case n < 5 && list.Len() > 0: // moves an entry, and so its body, into a row
		data, body, next := list.Entry(list.Head())
		tx.PutRow("rows", Row{Key: m.key(key), Value: data, Body: body})
		list.Trim(next)
		m.rows[key], m.lists[i] = m.lists[i][0], m.lists[i][1:]
	case n < 30:
		data, body := split()
		tx.PutRow("rows", Row{Key: m.key(key), Value: data, Body: body})
		m.rows[key] = value
	case n < 42:
		tx.Delete("rows", m.key(key))
		delete(m.rows, key)
	case n < 48:
		for k := range tx.Scan("rows", m.key(key[:1])) {
			tx.Delete("rows", k)
			if delete(m.rows, string(k[epochSize:])); r.random.IntN(4) == 0 {
				break
			}
		}
	case n < 68:
		data, body := split()
		list.AppendWith(body, []byte("!"), data)
		m.lists[i] = append(m.lists[i], "!"+value)
	case n < 85:
		inbox := r.inbox.Address().Inbox("inboxes")
		data, body := split()
		targets := []Target{{List: inbox, Prefix: []byte("1")}, {List: modelList(i), Prefix: []byte("2")}, {List: inbox, Prefix: []byte("3")}}
		tx.FanOutWith(tx.NewFanout(targets), body, data)
		m.lists[i] = append(m.lists[i], "2"+value)
		return []string{"1" + value, "3" + value}
	case n < 98:
		head, trimmed := list.Head(), r.random.IntN(len(m.lists[i])+1)
		for range trimmed {
			head = list.Skip(head)
		}
		list.Trim(head)
		m.lists[i] = m.lists[i][trimmed:]
	default:
		list.Drop()
		m.lists[i] = nil
	}
	return nil
}

// compareSeeks checks the ways to find a position against all the positions of a list.
func (r *modelRun) compareSeeks(list *List, positions []Position) {
	bytes := list.Head().Bytes() + r.random.Uint64N(list.Bytes()+2)
	want := list.Tail()
	if i := slices.IndexFunc(positions, func(p Position) bool { return p.Bytes() >= bytes }); i >= 0 {
		want = positions[i]
	}
	if got := list.Advance(list.Head(), bytes); got != want {
		r.Fatalf("Advance(%d) = %v, want %v", bytes, got, want)
	}
	want = positions[r.random.IntN(len(positions))]
	if got := list.Search(list.Head(), func(at Position, _ []byte) bool { return at.Seq >= want.Seq }); got != want {
		r.Fatalf("Search = %v, want %v", got, want)
	}
}

func whole(tx *Tx, data []byte, body Body) string { return string(data) + string(tx.ReadBody(body)) }

const epochSize = 5

func (m *model) key(name string) []byte { return fmt.Appendf(nil, "%0*d%s", epochSize, m.epoch, name) }

func (r *modelRun) compare(tx *Tx, m model) {
	prefix, key := r.key()[:r.random.IntN(2)], r.key()
	var got, want []string
	for row := range tx.Rows("rows", m.key(prefix), m.key(prefix)) {
		got = append(got, string(row.Key[epochSize:]), whole(tx, row.Value, row.Body))
	}
	for _, k := range slices.Sorted(maps.Keys(m.rows)) {
		if strings.HasPrefix(k, prefix) {
			want = append(want, k, m.rows[k])
		}
	}
	if !slices.Equal(got, want) {
		r.Fatalf("Scan(%q) = %.20q, want %.20q", prefix, got, want)
	}
	row := tx.Row("rows", m.key(key))
	if want, ok := m.rows[key]; ok != (row.Value != nil) || want != whole(tx, row.Value, row.Body) {
		r.Fatalf("Get(%q) = %.20q, want %.20q, %v", key, row.Value, want, ok)
	}
	var names []ListName
	for i, want := range m.lists {
		list := tx.List(modelList(i))
		got = nil
		positions := []Position{list.Head()}
		for at := list.Head(); at != list.Tail(); {
			data, body, next := list.Entry(at)
			got, at, positions = append(got, whole(tx, data, body)), next, append(positions, next)
		}
		r.compareSeeks(list, positions)
		if !slices.Equal(got, want) || int(list.Len()) != len(want) || int(list.Bytes()) != len(strings.Join(want, "")) {
			r.Fatalf("list %d is %.20q, want %.20q", i, got, want)
		}
		if len(want) > 0 {
			names = append(names, modelList(i))
		}
	}
	listed := tx.ListNames("entries")
	if slices.SortFunc(listed, func(a, b ListName) int { return strings.Compare(a.Key, b.Key) }); !slices.Equal(listed, names) {
		r.Fatalf("ListNames = %v, want %v", listed, names)
	}
}

var errRollBack = errors.New("roll back")

func (r *modelRun) transact(s *Store) {
	next, rollBack := r.want.clone(), r.random.IntN(10) == 0
	var sent []string
	err := s.Update(r.Context(), func(tx *Tx) error {
		r.compare(tx, next)
		for range 1 + r.random.IntN(4) {
			sent = append(sent, r.change(tx, &next)...)
		}
		if r.compare(tx, next); rollBack {
			return errRollBack
		}
		return nil
	})
	if !rollBack || !errors.Is(err, errRollBack) {
		r.ok(err)
		r.want, r.unread = next, append(r.unread, sent...)
	}
}

func (r *modelRun) read() {
	for range r.random.IntN(12) {
		var got []byte
		found, _, err := r.inbox.Next(r.Context(), func(prefix, data, body []byte) bool {
			got = bytes.Join([][]byte{prefix, data, body}, nil)
			return true
		})
		if r.ok(err); found != (len(r.unread) > 0) || found && string(got) != r.unread[0] {
			r.Fatalf("the inbox gives %.20q, want the first of %.20q", got, r.unread)
		}
		if found {
			r.unread = r.unread[1:]
		}
	}
}

func (r *modelRun) step() {
	i := r.random.IntN(len(r.handles))
	switch s, n := r.handles[i], r.random.IntN(200); {
	case n < 150:
		r.transact(s)
	case n < 190:
		r.read()
	case n < 193:
		r.ok(s.Checkpoint(r.Context()))
	case n < 195:
		r.ok(s.Check(r.Context(), nil))
	case n < 196:
		r.ok(s.Compact(r.Context(), nil))
	case n < 198:
		r.ok(s.Close())
		r.open(i)
	default: // all go, as if killed or in good order
		for _, s := range r.handles {
			if n == 198 {
				s.shutDown(ErrClosed)
			}
			_ = s.Close()
		}
		for i := range r.handles {
			r.open(i)
		}
	}
}

func TestAgainstModel(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := &modelRun{T: t, random: rand.New(rand.NewPCG(seed, 0)), path: filepath.Join(t.TempDir(), "db"), want: model{rows: map[string]string{}}}
			for i := range r.handles {
				r.open(i)
				defer func() { r.ok(r.handles[i].Close()) }()
			}
			for range 1500 {
				r.step()
			}
			r.ok(r.handles[0].Check(context.Background(), nil))
		})
	}
}
