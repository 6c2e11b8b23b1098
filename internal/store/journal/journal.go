package journal

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/sys/perm"
)

// Bounds on the usual size of a segment.
const (
	MinSize = 4 << 10
	MaxSize = 1 << 30
)

// ErrHeader means that the header of a journal in use makes no sense.
var ErrHeader = errors.New("the journal's header is damaged, or a different version of rlite has it open")

// ErrOlderVersion means that the journal is in use in format 1.
var ErrOlderVersion = fmt.Errorf("%w: an older version of rlite has it open; close it in all of those processes, and open it again to upgrade it", dberr.ErrBusy)

// A Journal is one handle on the file. Open returns with the gate held. A caller that
// is alone then calls ReadLeftover and Format, and any other calls Attach. Both finish
// with Join.
type Journal struct {
	path     string
	file     *os.File // nil in a private journal
	info     fs.FileInfo
	observer bool   // see Observe
	created  bool   // by this handle
	locks    ranges // opened separately: a mapping would keep file's locks alive
	self     Owner
	timeout  time.Duration

	writeQueue, syncQueue chan struct{}
	giveWay               atomic.Bool // the next Lock lets a waiter go first
	backoff               backoff
	parent                *Journal       // of a private journal: it knows who is alive
	registration          *atomic.Uint64 // in the header's table of handles, unless that was full

	mapping     []byte
	header      *header
	segmentSize int
	regions     [2]extent
	slots       []Slot
	detached    atomic.Bool

	alarmSleeper atomic.Bool // a goroutine is in SleepOnAlarm
	// alarmFutex points into header. Taking that address reads the header, as a check for nil, which
	// faults once the file has been truncated.
	alarmFutex *atomic.Uint32
}

// Open opens or creates the journal at path and takes the gate. A new file gets
// the permissions of like, or 0600 if that is nil. No wait for another process
// lasts longer than timeout.
func Open(path string, like fs.FileInfo, timeout time.Duration) (j *Journal, alone bool, err error) {
	for start := time.Now(); ; {
		j = newJournal(path, timeout)
		if err = j.open(like); err == nil {
			failpoint.Hit("open.journal")
			alone, err = j.Enter()
		}
		// The last handle to close deletes the file, perhaps while we waited.
		if err == nil && j.Reachable() {
			return j, alone, nil
		}
		j.Close()
		switch {
		case errors.Is(err, fs.ErrPermission) && time.Since(start) < 100*time.Millisecond:
			Sleep(time.Millisecond) // another user may be about to set its permissions
		case err != nil && !errors.Is(err, errReplaced):
			return nil, false, err
		case time.Since(start) > timeout:
			return nil, false, fmt.Errorf("%w: %s keeps being replaced", dberr.ErrBusy, path)
		}
	}
}

func newJournal(path string, timeout time.Duration) *Journal {
	return &Journal{
		path: path, self: newOwner(), timeout: timeout,
		writeQueue: make(chan struct{}, 1), syncQueue: make(chan struct{}, 1),
	}
}

var errReplaced = errors.New("replaced")

func (j *Journal) open(like fs.FileInfo) (err error) {
	const flags = os.O_RDWR | unix.O_NOFOLLOW | unix.O_NONBLOCK
	reopen := func() (*os.File, error) {
		file, err := os.OpenFile(j.path, flags, 0)
		if errors.Is(err, fs.ErrNotExist) {
			err = errReplaced
		}
		return file, err
	}
	j.file, err = os.OpenFile(j.path, flags|os.O_CREATE|os.O_EXCL, 0o600)
	if j.created = err == nil; j.created && like != nil {
		err = perm.Copy(int(j.file.Fd()), like)
	} else if errors.Is(err, fs.ErrExist) {
		j.file, err = reopen()
	}
	if err != nil {
		return err
	}
	if j.info, err = j.file.Stat(); err != nil {
		return err
	}
	if !j.info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", j.path)
	}
	if j.locks.file, err = reopen(); err != nil {
		return err
	}
	info, err := j.locks.file.Stat()
	if err == nil && !os.SameFile(info, j.info) {
		return errReplaced
	}
	return err
}

// Reachable reports whether the path still leads to this file. When it cannot
// tell, the answer is yes.
func (j *Journal) Reachable() bool {
	info, err := os.Lstat(j.path)
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	return os.SameFile(info, j.info)
}

// Attach maps a journal that other handles have open.
func (j *Journal) Attach() error {
	var start [unsafe.Offsetof(j.header.slots)]byte
	if _, err := j.file.ReadAt(start[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	info, err := j.file.Stat()
	if err != nil {
		return err
	}
	if isFormat1(start[:]) {
		return ErrOlderVersion
	}
	size := int(le.Uint32(start[unsafe.Offsetof(j.header.segmentSize):]))
	if !isOurs(start[:]) || size < MinSize || size > MaxSize || size%MinSize != 0 || regions(size)[0].end() > info.Size() {
		return ErrHeader
	}
	return j.mmap(size)
}

// isOurs reports whether a file starts with a header of this format.
func isOurs(file []byte) bool {
	const at = unsafe.Offsetof(header{}.layout)
	return len(file) >= int(at)+8 && le.Uint64(file) == layout1 && le.Uint64(file[at:]) == layout
}

// isFormat1 reports whether a file starts with a header of format 1.
func isFormat1(file []byte) bool {
	return len(file) >= 8 && le.Uint64(file) == layout1 && !isOurs(file)
}

type region struct {
	start unsafe.Pointer
	size  uintptr
}

// mmap maps room for every slot and segment. What lies past the end of the file stays
// untouched until it has been allocated.
func (j *Journal) mmap(segmentSize int) error {
	j.segmentSize, j.regions = segmentSize, regions(segmentSize)
	size, fd, flags := uintptr(j.regions[1].end()), -1, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE
	if j.file != nil {
		fd, flags = int(j.file.Fd()), unix.MAP_SHARED
	}
	access := unix.PROT_READ | unix.PROT_WRITE
	if j.observer {
		access = unix.PROT_READ
	}
	start, err := unix.MmapPtr(fd, 0, nil, size, access, flags)
	if err != nil {
		return fmt.Errorf("map %s: %w", j.path, err)
	}
	j.mapping = unsafe.Slice((*byte)(start), size)
	j.header = (*header)(start)
	j.alarmFutex = (*atomic.Uint32)(unsafe.Add(start, unsafe.Offsetof(j.header.shared)+unsafe.Offsetof(j.header.shared.alarm)+unsafe.Offsetof(j.header.shared.alarm.changes)))
	j.slots = unsafe.Slice((*Slot)(unsafe.Add(start, j.slotOffset(0))), MaxSlots)
	// Read-ahead would fill the page cache with zeros at the first touch.
	_ = unix.Madvise(j.mapping, unix.MADV_RANDOM)
	runtime.AddCleanup(j, func(r region) { _ = unix.MunmapPtr(r.start, r.size) }, region{start, size})
	return nil
}

// Maps reports whether addr is inside the mapping.
func (j *Journal) Maps(addr uintptr) bool {
	return addr-uintptr(unsafe.Pointer(unsafe.SliceData(j.mapping))) < uintptr(len(j.mapping))
}

// Touch reads the last word of the file that is in use, and so faults if the file
// has been cut short.
func (j *Journal) Touch() {
	end := j.slotOffset(max(len(j.Slots()), 1))
	if back := int64(j.header.allocated[1].Load()); back > j.regions[1].offset() && back <= j.regions[1].end() {
		end = back
	}
	atomic.LoadUint32((*uint32)(unsafe.Pointer(&j.mapping[end-4])))
}

// Remove deletes the file. The caller is alone.
func (j *Journal) Remove() error {
	if !j.Reachable() {
		return nil
	}
	return os.Remove(j.path)
}

// Close releases the handle's owner lock and the gate. It replaces the mapping with
// private zeroed memory, which goroutines that still use it may safely read and write.
// The addresses are freed once j is unreachable.
func (j *Journal) Close() {
	if j.detached.Swap(true) {
		return
	}
	if j.mapping != nil {
		j.endAlarmSleep()
		_, _ = unix.MmapPtr(-1, 0, unsafe.Pointer(j.header), uintptr(len(j.mapping)),
			unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_FIXED|unix.MAP_NORESERVE)
	}
	j.locks.close()
	if j.file != nil {
		_ = j.file.Close()
	}
}

// Closed reports whether Close has begun, so that the mapping may be zeros.
func (j *Journal) Closed() bool { return j.detached.Load() }
