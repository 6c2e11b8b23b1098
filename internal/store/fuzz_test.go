package store

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// FuzzRecovery has Open find a journal whose last record has a valid checksum and
// any content. That is ErrCorrupt or a database that can be checked, never a panic.
func FuzzRecovery(f *testing.F) {
	ctx, path := context.Background(), filepath.Join(f.TempDir(), "test.db")
	options := Options{JournalSize: journal.MinSize, Logger: slog.New(slog.DiscardHandler)}
	ok := func(t testing.TB, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	s, err := Open(path, options)
	ok(f, err)
	write := func(tx *Tx) error {
		name := ListName{Bucket: "entries", Key: "list"}
		tx.Put("rows", []byte("kept"), []byte("value"))
		tx.Delete("rows", []byte("kept"))
		tx.Put("rows", []byte("kept"), nil)
		list := tx.List(name)
		list.Append([]byte("entry"))
		tx.FanOut(tx.NewFanout([]Target{{List: name, Prefix: []byte("prefix")}}), []byte("body"))
		list.Trim(list.Skip(list.Head()))
		return nil
	}
	ok(f, errors.Join(s.Update(ctx, write), s.Checkpoint(ctx)))
	database, err := os.ReadFile(path)
	ok(f, err)
	ok(f, s.Update(ctx, write))
	empty, err := os.ReadFile(path + boltfile.JournalSuffix)
	ok(f, err)
	f.Add(slices.Clone(s.j.Chain(s.j.Tail())[0].Log[journal.LabelSize+journal.RecordHeader : s.j.Tail().Offset()]))
	const bind, fanOut, appendEntry, drop = 4, 6, 7, 9
	f.Add([]byte{bind, 1, 'b', 1, 'k', 0, 0, 0, 0, 0, appendEntry, 0, 1, 'x', drop, 0})
	f.Add([]byte{fanOut, 0, 0})
	ok(f, s.Close())

	f.Fuzz(func(t *testing.T, record []byte) {
		file := append([]byte(nil), empty[:journal.HeaderSize+journal.LabelSize]...)
		sum := journal.Checksum(binary.NativeEndian.Uint32(file[len(file)-4:]), record)
		file = append(binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(file, uint32(len(record))), sum), record...)
		ok(t, errors.Join(os.WriteFile(path, database, 0o600), os.WriteFile(path+boltfile.JournalSuffix, file, 0o600)))
		s, err := Open(path, options)
		if err == nil {
			err = errors.Join(s.Check(ctx, nil), s.Close())
		}
		if err != nil && !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrNotDatabase) {
			t.Fatal(err)
		}
	})
}
