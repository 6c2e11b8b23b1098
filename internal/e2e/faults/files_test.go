package faults

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

// update opens the store at path for one transaction.
func update(path string, fn func(*store.Tx)) {
	s := dbtest.Must(openStore(path, false))
	dbtest.OK(errors.Join(s.Update(background, func(tx *store.Tx) error {
		fn(tx)
		return nil
	}), s.Close()))
}

// withBolt changes a file as another program would.
func withBolt(path string, options *bolt.Options, fn func(*bolt.Tx) error) {
	db := dbtest.Must(bolt.Open(path, 0o600, options))
	dbtest.OK(errors.Join(db.Update(fn), db.Close()))
}

// putWithChecksum writes a row with the checksum that rlite expects.
func putWithChecksum(b *bolt.Bucket, key, value string) error {
	return b.Put([]byte(key), binary.BigEndian.AppendUint32([]byte(value), journal.Checksum(0, []byte(key+value))))
}

func write(path, content string) { dbtest.OK(os.WriteFile(path, []byte(content), 0o600)) }

// edit writes only the bytes that change: the others may be shared memory in use.
func edit(path string, change func(data []byte)) {
	file := dbtest.Must(os.OpenFile(path, os.O_RDWR, 0))
	data := dbtest.Must(os.ReadFile(path))
	before := slices.Clone(data)
	change(data)
	for i := 0; i < len(data); i++ {
		start := i
		for i < len(data) && data[i] != before[i] {
			i++
		}
		if i > start {
			dbtest.Must(file.WriteAt(data[start:i], int64(start)))
		}
	}
	dbtest.OK(file.Close())
}

// contents describes all that is in the folder of path.
func contents(path string) map[string]string {
	all := map[string]string{}
	for _, name := range filesBeside(path) {
		file := filepath.Join(filepath.Dir(path), name)
		info := dbtest.Must(os.Lstat(file))
		if all[name] = fmt.Sprint(info.Mode(), info.ModTime()); info.Mode().IsRegular() {
			all[name] += string(dbtest.Must(os.ReadFile(file)))
		}
	}
	return all
}

// The database of the shorter name would set such a file aside as a damaged journal.
func TestNameOfAJournalIsRefused(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	_, err := rlite.Open(path + "-journal")
	dbtest.WantError(t, err, rlite.ErrNotDatabase, `journal of "test.db"`)
	wantFiles(t, path)

	db := dbtest.Open(t, path+"2")
	dbtest.WantError(t, db.Backup(background, path+"-journal", nil), rlite.ErrNotDatabase, `journal of "test.db"`)
	wantFiles(t, path, "test.db2", "test.db2-journal")
}

func TestWrongFileIsLeftUntouched(t *testing.T) {
	t.Parallel()
	foreignBolt := func(options *bolt.Options) func(string) {
		return func(path string) {
			withBolt(path, options, func(tx *bolt.Tx) error {
				b := dbtest.Must(tx.CreateBucket([]byte("meta")))
				return errors.Join(b.SetSequence(7), b.Put([]byte("format"), []byte("theirs")))
			})
		}
	}
	truncated := func(size int64) func(string) {
		return func(path string) {
			makeSample(path)
			dbtest.OK(os.Truncate(path, size))
		}
	}
	for name, c := range map[string]struct {
		make func(path string)
		want error
		says string
	}{
		"text":      {func(p string) { write(p, strings.Repeat("some text\n", 2000)) }, rlite.ErrNotDatabase, "not a bbolt file"},
		"one byte":  {func(p string) { write(p, "\n") }, rlite.ErrNotDatabase, "not a bbolt file"},
		"zeros":     {func(p string) { write(p, string(make([]byte, 1<<16))) }, rlite.ErrNotDatabase, "not a bbolt file"},
		"directory": {func(p string) { dbtest.OK(os.Mkdir(p, 0o700)) }, rlite.ErrNotDatabase, "directory"},
		"FIFO":      {func(p string) { dbtest.OK(syscall.Mkfifo(p, 0o600)) }, rlite.ErrNotDatabase, "not a regular file"},
		"link loop": {func(p string) { dbtest.OK(os.Symlink(p, p)) }, syscall.ELOOP, "symbolic links"},
		"SQLite with its journal": {func(p string) {
			write(p, "SQLite format 3\x00\x10\x00"+string(make([]byte, 8174)))
			write(p+"-journal", "what SQLite needs to roll back")
		}, rlite.ErrNotDatabase, "SQLite"},
		"bbolt":                     {foreignBolt(nil), rlite.ErrNotDatabase, "another program"},
		"bbolt without a free list": {foreignBolt(&bolt.Options{NoFreelistSync: true}), rlite.ErrNotDatabase, "another program"},
		"bbolt with large pages":    {foreignBolt(&bolt.Options{PageSize: 16 << 10}), rlite.ErrNotDatabase, "another program"},
		"bbolt with a journal of its own": {func(p string) {
			foreignBolt(nil)(p)
			write(p+"-journal", "theirs")
		}, rlite.ErrNotDatabase, "another program"},
		"newer format": {func(p string) {
			makeSample(p)
			withBolt(p, nil, func(tx *bolt.Tx) error { return putWithChecksum(tx.Bucket([]byte("meta")), "format", "rlite 3") })
		}, rlite.ErrNewerFormat, `format "3"`},
		"newer journal": {func(p string) {
			makeCrashed(p, 3)
			edit(p+"-journal", func(data []byte) {
				label := data[journal.HeaderSize:][:journal.LabelSize]
				label[8]++
				binary.LittleEndian.PutUint32(label[journal.LabelSize-4:], journal.Checksum(0, label[:journal.LabelSize-4]))
			})
		}, rlite.ErrNewerFormat, "journal format 3"},
		"cut in the first page": {truncated(100), rlite.ErrCorrupt, "test.db"},
		"cut after one page":    {truncated(4096), rlite.ErrCorrupt, "test.db"},
		"cut after two pages":   {truncated(8192), rlite.ErrCorrupt, "truncated"},
		"cut in the data":       {truncated(30_000), rlite.ErrCorrupt, "truncated"},
		"directory for a journal": {func(p string) {
			makeSample(p)
			dbtest.OK(os.Mkdir(p+"-journal", 0o700))
		}, syscall.EISDIR, "test.db-journal"},
		"link for a journal": {func(p string) {
			write(p+".precious", "keep")
			dbtest.OK(os.Symlink(p+".precious", p+"-journal"))
		}, syscall.ELOOP, "test.db-journal"},
		"FIFO for a journal": {func(p string) { dbtest.OK(syscall.Mkfifo(p+"-journal", 0o600)) }, nil, "not a regular file"},
	} {
		t.Run(name, func(t *testing.T) {
			path := newPath(t)
			c.make(path)
			before := contents(path)
			_, err := rlite.Open(path)
			if dbtest.WantError(t, err, c.want, c.says, path); !maps.Equal(contents(path), before) {
				t.Errorf("the folder has changed, and now holds %q", filesBeside(path))
			}
		})
	}
}

func TestMissingFolder(t *testing.T) {
	path := newPath(t)
	_, err := rlite.Open(filepath.Join(path, "inner.db"))
	dbtest.WantError(t, err, fs.ErrNotExist, "folder")
	wantFiles(t, path)
}

func TestNameTooLongForItsFIFO(t *testing.T) {
	const longest = 208
	path := filepath.Join(t.TempDir(), strings.Repeat("n", longest))
	_, err := rlite.Open(path + "n")
	dbtest.WantError(t, err, syscall.ENAMETOOLONG, "FIFO", fmt.Sprint(longest))
	wantFiles(t, path)

	write(path+"-journal", "to be set aside under a longer name")
	db := dbtest.Open(t, path, rlite.WithLogger(quiet))
	wantDelivery(t, db, dbtest.Must(db.Subscribe(background, "news")))
	dbtest.OK(errors.Join(db.Compact(background, nil), db.Backup(background, path[:len(path)-1]+"b", nil)))
}

// The failpoint stands in for statfs; the store's own test has the kinds.
func TestNetworkFileSystemIsRefused(t *testing.T) {
	failpoint.Set(func(step string) error {
		if step == "open.statfs" {
			return errors.ErrUnsupported
		}
		return nil
	})
	defer failpoint.Set(nil)
	path := newPath(t)
	_, err := rlite.Open(path)
	dbtest.WantError(t, err, rlite.ErrNetworkFS, "local disk")
	wantFiles(t, path)
}

// refused says why it may not open the database. Root may open anything, so it
// first becomes nobody.
var refused = testproc.NewRole("refused", func(args []string) error {
	if os.Geteuid() == 0 {
		dbtest.OK(errors.Join(syscall.Setgid(65534), syscall.Setuid(65534)))
	}
	_, err := rlite.Open(args[0])
	fmt.Println(errors.Is(err, fs.ErrPermission), err)
	return nil
})

// publicPath is newPath in a folder that other users can reach.
func publicPath(t *testing.T, mode fs.FileMode) string {
	path := newPath(t)
	dir := filepath.Dir(path)
	dbtest.OK(errors.Join(os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, mode)))
	return path
}

func TestReadOnly(t *testing.T) {
	t.Parallel()
	for says, modes := range map[string][2]fs.FileMode{"needs to write": {0o444, 0o777}, "test.db-journal": {0o666, 0o555}} {
		path := publicPath(t, 0o777)
		makeSample(path)
		dbtest.OK(errors.Join(os.Chmod(path, modes[0]), os.Chmod(filepath.Dir(path), modes[1])))
		before := contents(path)
		if line := refused.Start(t, path).Line(); !strings.HasPrefix(line, "true ") || !strings.Contains(line, says) {
			t.Errorf("with the file and folder at %v: %s", modes, line)
		}
		if !maps.Equal(contents(path), before) {
			t.Errorf("the folder has changed, and now holds %q", filesBeside(path))
		}
		dbtest.OK(errors.Join(os.Chmod(path, 0o600), os.Chmod(filepath.Dir(path), 0o700)))
		dbtest.Open(t, path)
	}
}
