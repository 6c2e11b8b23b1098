package store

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

	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/sys/perm"
)

// Format is the version of the file format that this code writes.
const Format = 1

const (
	metaBucket Bucket = "meta"
	listBucket Bucket = "lists"

	formatPrefix = "rlite "
)

var (
	be = binary.BigEndian

	formatKey     = []byte("format")
	databaseKey   = []byte("id")
	generationKey = []byte("generation")
	idLimitKey    = []byte("ids")
)

// meta says which state of which database a file holds, and which came before.
type meta struct{ stamp, previous journal.Stamp }

// backupMeta is generation 0 of a new database. No journal ever continues it, not
// even one left by the same backup when it was restored before.
func backupMeta() (m meta) {
	rand.Read(m.stamp.Database[:])
	return m
}

func (m meta) isBackup() bool { return m.stamp.Generation == 0 }

func firstMeta() meta { return backupMeta().next() }

func (m meta) next() meta {
	var salt [8]byte
	rand.Read(salt[:])
	return meta{
		stamp:    journal.Stamp{Database: m.stamp.Database, Generation: m.stamp.Generation + 1, Salt: be.Uint64(salt[:])},
		previous: m.stamp,
	}
}

func (f *boltFile) readMeta() (m meta, err error) {
	err = f.guard(func() error {
		var format []byte
		if b := f.tx.Bucket([]byte(metaBucket)); b != nil {
			format = b.Get(formatKey)
		}
		if !strings.HasPrefix(string(format), formatPrefix) {
			return fmt.Errorf("%w: it is another program's bbolt file", ErrNotDatabase)
		}
		name := string(f.get(metaBucket, formatKey)[len(formatPrefix):])
		if version, err := strconv.Atoi(name); err != nil || version != Format {
			return fmt.Errorf("%w: it has format %q, and this one reads %d", ErrNewerFormat, name, Format)
		}
		id, generation := f.get(metaBucket, databaseKey), f.get(metaBucket, generationKey)
		if len(id) != 16 || len(generation) != 24 {
			return Corrupt("the meta bucket is incomplete")
		}
		m.stamp = journal.Stamp{Database: [16]byte(id), Generation: be.Uint64(generation), Salt: be.Uint64(generation[8:])}
		m.previous = journal.Stamp{Database: [16]byte(id), Generation: m.stamp.Generation - 1, Salt: be.Uint64(generation[16:])}
		return nil
	})
	return m, err
}

// commit runs change, stamps the file with m, and syncs it.
func (f *boltFile) commit(m meta, change func()) error {
	return f.guard(func() error {
		change()
		b := f.bucket(metaBucket)
		put(b, formatKey, []byte(formatPrefix+strconv.Itoa(Format)))
		put(b, databaseKey, m.stamp.Database[:])
		put(b, generationKey, be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, m.stamp.Generation), m.stamp.Salt), m.previous.Salt))
		if err := failpoint.Err("bolt.commit"); err != nil {
			return err
		}
		return withErrno(f.tx.Commit())
	})
}

// build makes a file at temp, with the permissions of like or else 0600, and has
// fill write it. The file is gone again unless all went well.
func build(temp string, like fs.FileInfo, fill func(*os.File) error) error {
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
func stampFile(path string, m meta) error {
	f, err := openBolt(context.Background(), path, true, time.Second)
	if err != nil {
		return err
	}
	defer f.close()
	return f.commit(m, func() { f.bucket(listBucket) })
}

// create makes the database under another name and moves it into place, so that
// it is either whole or absent. The caller is alone.
func (s *Store) create(like fs.FileInfo) error {
	temp := s.sibling("new")
	_ = os.Remove(temp)
	err := build(temp, like, func(*os.File) error { return stampFile(temp, firstMeta()) })
	if err != nil {
		return err
	}
	failpoint.Hit("create.built")
	if err := os.Rename(temp, s.path); err != nil {
		_ = os.Remove(temp)
		return err
	}
	failpoint.Hit("create.renamed")
	return journal.SyncDir(s.path)
}
