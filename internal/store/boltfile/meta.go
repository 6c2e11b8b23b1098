package boltfile

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/perm"
)

// Format is the version of the file format that this code writes.
const Format = 2

const (
	// MetaBucket holds the format, the [Meta] and other rows about the whole database.
	MetaBucket Bucket = "meta"
	// ListBucket is the catalog: it holds the head and tail of each list.
	ListBucket Bucket = "lists"
	// BodyBucket holds the chunks of bodies.
	BodyBucket Bucket = "bodies"
	// RefBucket holds the number of references to each body.
	RefBucket Bucket = "bodies.refs"
	// PinBucket has a row for each body that a handle is writing or reading.
	PinBucket Bucket = "bodies.pins"
	// GarbageBucket names the data that is no longer reachable, and not yet deleted.
	GarbageBucket Bucket = "garbage"

	formatPrefix = "rlite "
)

var (
	be = binary.BigEndian

	formatKey     = []byte("format")
	databaseKey   = []byte("id")
	generationKey = []byte("generation")
	journalKey    = []byte("journal")
)

// A Meta identifies the state that a file holds.
type Meta struct {
	Format     int
	Database   [16]byte
	Generation uint64 // counts commits
	// Salt is random, to tell apart copies that reached a generation separately.
	Salt, PreviousSalt uint64

	// Stamp says which segments the file holds, and Journal which journal they came from.
	Stamp   journal.Stamp
	Journal uint64
	// Partial means that the file also holds a part of the segments after Stamp.
	Partial bool
	// Upgrading means that the file may still have values that only format 1 allows.
	Upgrading bool
}

const partialFlag, upgradingFlag = 1, 2

// BackupMeta returns generation 0 of a new database. No journal ever continues that
// state, not even one left from an earlier restore of the same backup.
func BackupMeta(format int) Meta {
	m := Meta{Format: format}
	rand.Read(m.Database[:])
	return m
}

// IsBackup reports whether the file is a backup that has never been opened.
func (m Meta) IsBackup() bool { return m.Generation == 0 }

// Next returns a new state that follows m.
func (m Meta) Next() Meta {
	var salt [8]byte
	rand.Read(salt[:])
	m.Generation, m.Salt, m.PreviousSalt = m.Generation+1, be.Uint64(salt[:]), m.Salt
	return m
}

// ReadMeta returns the file's state. It fails for another program's bbolt file, and
// for a newer format.
func (f *File) ReadMeta() (m Meta, err error) {
	err = f.Guard(func() (err error) {
		var format []byte
		if b := f.tx.Bucket([]byte(MetaBucket)); b != nil {
			format = b.Get(formatKey)
		}
		if !strings.HasPrefix(string(format), formatPrefix) {
			return fmt.Errorf("%w: it is another program's bbolt file", dberr.ErrNotDatabase)
		}
		name := string(f.Get(MetaBucket, formatKey).Value[len(formatPrefix):])
		if m.Format, err = strconv.Atoi(name); err != nil || m.Format < 1 || m.Format > Format {
			return fmt.Errorf("%w: it has format %q, and this one reads up to %d", dberr.ErrNewerFormat, name, Format)
		}
		id, generation, link := f.Get(MetaBucket, databaseKey).Value, f.Get(MetaBucket, generationKey).Value, f.Get(MetaBucket, journalKey).Value
		if len(id) != 16 || len(generation) != 24 || m.Format > 1 && len(link) < 9+journal.StampSize {
			return dberr.Corrupt("the meta bucket is incomplete")
		}
		m.Database, m.Generation, m.Salt, m.PreviousSalt = [16]byte(id), be.Uint64(generation), be.Uint64(generation[8:]), be.Uint64(generation[16:])
		if m.Format > 1 {
			m.Partial, m.Upgrading = link[0]&partialFlag != 0, link[0]&upgradingFlag != 0
			m.Journal, m.Stamp = be.Uint64(link[1:]), journal.ParseStamp(link[9:])
		}
		return nil
	})
	return m, err
}

func (f *File) writeMeta(m Meta) {
	b := f.Writer(MetaBucket)
	b.Put(Row{Key: formatKey, Value: []byte(formatPrefix + strconv.Itoa(m.Format))})
	b.Put(Row{Key: databaseKey, Value: m.Database[:]})
	b.Put(Row{Key: generationKey, Value: be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, m.Generation), m.Salt), m.PreviousSalt)})
	if m.Format > 1 {
		var flags byte
		if m.Partial {
			flags |= partialFlag
		}
		if m.Upgrading {
			flags |= upgradingFlag
		}
		b.Put(Row{Key: journalKey, Value: m.Stamp.Append(be.AppendUint64([]byte{flags}, m.Journal))})
	}
}

// Build creates a file at temp, with the permissions of like or else 0600, and calls
// fill to write it. It removes the file if anything fails.
func Build(temp string, like fs.FileInfo, fill func(*os.File) error) error {
	file, err := os.OpenFile(temp, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if like != nil {
		err = perm.Copy(int(file.Fd()), like)
	}
	if err == nil {
		err = fill(file)
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = os.Remove(temp)
	}
	return err
}

// StampFile commits m to a file that nobody else uses.
func StampFile(path string, m Meta) error {
	f, err := Open(context.Background(), path, Write, time.Second)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Commit(context.Background(), func() (Meta, bool) {
		f.Writer(ListBucket)
		return m, true
	})
}

// SyncMetaPages finishes a commit of bbolt that got as far as writing its meta page.
// It writes both meta pages again before it syncs, because after a failed sync the
// kernel treats them as clean.
func SyncMetaPages(path string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	metas := make([]byte, 2*pageSize)
	if _, err := file.ReadAt(metas, 0); err != nil {
		return err
	}
	if _, err := file.WriteAt(metas, 0); err != nil {
		return err
	}
	return file.Sync()
}
