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
	MetaBucket Bucket = "meta"
	ListBucket Bucket = "lists"

	formatPrefix = "rlite "
)

var (
	be = binary.BigEndian

	formatKey     = []byte("format")
	databaseKey   = []byte("id")
	generationKey = []byte("generation")
)

// meta says which state of which database a file holds, and which came before.
type Meta struct{ Stamp, Previous journal.Stamp }

// backupMeta is generation 0 of a new database. No journal ever continues it, not
// even one left by the same backup when it was restored before.
func BackupMeta() (m Meta) {
	rand.Read(m.Stamp.Database[:])
	return m
}

func (m Meta) IsBackup() bool { return m.Stamp.Generation == 0 }

func FirstMeta() Meta { return BackupMeta().Next() }

func (m Meta) Next() Meta {
	var salt [8]byte
	rand.Read(salt[:])
	return Meta{
		Stamp:    journal.Stamp{Database: m.Stamp.Database, Generation: m.Stamp.Generation + 1, Salt: be.Uint64(salt[:])},
		Previous: m.Stamp,
	}
}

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

// commit runs change, stamps the file with m, and syncs it.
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

// build makes a file at temp, with the permissions of like or else 0600, and has
// fill write it. The file is gone again unless all went well.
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

// stampFile commits m to a file that nobody else uses.
func StampFile(path string, m Meta) error {
	f, err := Open(context.Background(), path, true, time.Second)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Commit(m, func() { f.Writer(ListBucket) })
}

// syncFile finishes a commit of bbolt that got as far as writing its meta page.
// After a failed sync the kernel takes that page for written, so it is written again.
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
