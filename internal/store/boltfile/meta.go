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
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/sys/perm"
)

// Format is the version of the file format that this code writes.
const Format = 1

const (
	// MetaBucket holds the format, the [Meta] and other rows about the whole database.
	MetaBucket Bucket = "meta"
	// ListBucket is the catalog: it holds the head and tail of each list.
	ListBucket Bucket = "lists"

	formatPrefix = "rlite "
)

var (
	be = binary.BigEndian

	formatKey     = []byte("format")
	databaseKey   = []byte("id")
	generationKey = []byte("generation")
)

// A Meta identifies the state that a file holds, and the state before it.
type Meta struct{ Stamp, Previous journal.Stamp }

// BackupMeta returns generation 0 of a new database. No journal ever continues that
// state, not even one left from an earlier restore of the same backup.
func BackupMeta() (m Meta) {
	rand.Read(m.Stamp.Database[:])
	return m
}

// IsBackup reports whether the file is a backup that has never been opened.
func (m Meta) IsBackup() bool { return m.Stamp.Generation == 0 }

// FirstMeta returns the state of a newly created database.
func FirstMeta() Meta { return BackupMeta().Next() }

// Next returns a new state that follows m.
func (m Meta) Next() Meta {
	var salt [8]byte
	rand.Read(salt[:])
	return Meta{
		Stamp:    journal.Stamp{Database: m.Stamp.Database, Generation: m.Stamp.Generation + 1, Salt: be.Uint64(salt[:])},
		Previous: m.Stamp,
	}
}

// ReadMeta returns the file's state. It fails for another program's bbolt file, and
// for another format version.
func (f *File) ReadMeta() (m Meta, err error) {
	err = f.guard(func() error {
		var format []byte
		if b := f.tx.Bucket([]byte(MetaBucket)); b != nil {
			format = b.Get(formatKey)
		}
		if !strings.HasPrefix(string(format), formatPrefix) {
			return fmt.Errorf("%w: it is another program's bbolt file", dberr.ErrNotDatabase)
		}
		name := string(f.Get(MetaBucket, formatKey)[len(formatPrefix):])
		if version, err := strconv.Atoi(name); err != nil || version != Format {
			return fmt.Errorf("%w: it has format %q, and this one reads %d", dberr.ErrNewerFormat, name, Format)
		}
		id, generation := f.Get(MetaBucket, databaseKey), f.Get(MetaBucket, generationKey)
		if len(id) != 16 || len(generation) != 24 {
			return dberr.Corrupt("the meta bucket is incomplete")
		}
		m.Stamp = journal.Stamp{Database: [16]byte(id), Generation: be.Uint64(generation), Salt: be.Uint64(generation[8:])}
		m.Previous = journal.Stamp{Database: [16]byte(id), Generation: m.Stamp.Generation - 1, Salt: be.Uint64(generation[16:])}
		return nil
	})
	return m, err
}

// Commit runs change, stamps the file with m, and syncs it.
func (f *File) Commit(m Meta, change func()) error {
	return f.guard(func() error {
		change()
		b := f.Writer(MetaBucket)
		b.Put(formatKey, []byte(formatPrefix+strconv.Itoa(Format)))
		b.Put(databaseKey, m.Stamp.Database[:])
		b.Put(generationKey, be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, m.Stamp.Generation), m.Stamp.Salt), m.Previous.Salt))
		if err := failpoint.Err("bolt.commit"); err != nil {
			return err
		}
		return withErrno(f.tx.Commit())
	})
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
	f, err := Open(context.Background(), path, true, time.Second)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Commit(m, func() { f.Writer(ListBucket) })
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
