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

// Bounds on the size of the log.
const (
	MinSize = 4 << 10
	MaxSize = 1 << 30
)

// ErrHeader means that the header of a journal in use makes no sense.
var ErrHeader = errors.New("the journal's header is damaged, or a different version of rlite has it open")

// A Journal is one handle on the file. Open returns with the gate held. A caller that
// is alone then calls ReadLeftover and Format, and any other calls Attach. Both finish
// with Join.
type Journal struct {
	path    string
	file    *os.File
	info    fs.FileInfo
	created bool   // by this handle
	locks   ranges // opened separately: a mapping would keep file's locks alive
	self    Owner
	timeout time.Duration

	writeQueue, syncQueue chan struct{}

	mapping  []byte
	header   *header
	log      []byte
	slots    []Slot
	detached atomic.Bool
}

// Open opens or creates the journal at path and takes the gate. A new file gets
// the permissions of like, or 0600 if that is nil. No wait for another process
// lasts longer than timeout.
func Open(path string, like fs.FileInfo, timeout time.Duration) (j *Journal, alone bool, err error) {
	for start := time.Now(); ; {
		j = &Journal{
			path: path, self: newOwner(), timeout: timeout,
			writeQueue: make(chan struct{}, 1), syncQueue: make(chan struct{}, 1),
		}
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

// A Leftover is the content of a journal that its last processes did not close.
type Leftover struct {
	File []byte // all of it
	Log  []byte // from the label on; it may end in anything
	Tail uint32 // where the header says that the records end: a hint at best

	Found      bool // the file was there before this handle, though it may be empty
	Restarting bool // the header says that a Restart was cut short
}

// Ours reports whether the file starts as a journal's header does.
func (r Leftover) Ours() bool { return len(r.File) >= 8 && le.Uint64(r.File) == layout }

// ReadLeftover reads the file without trusting any of it. The caller is alone.
func (j *Journal) ReadLeftover() (Leftover, error) {
	info, err := j.file.Stat()
	if err != nil {
		return Leftover{}, err
	}
	r := Leftover{Found: !j.created, File: make([]byte, min(info.Size(), HeaderSize+MaxSize))}
	if _, err := j.file.ReadAt(r.File, 0); err != nil && !errors.Is(err, io.EOF) {
		return Leftover{}, err
	}
	if len(r.File) > HeaderSize {
		r.Log = r.File[HeaderSize:]
	}
	if len(r.File) >= int(unsafe.Offsetof(j.header.sync)) {
		tail := Mark(le.Uint64(r.File[unsafe.Offsetof(j.header.tail):]))
		r.Tail = tail.Offset()
		r.Restarting = r.Ours() && le.Uint32(r.File[unsafe.Offsetof(j.header.epoch):]) > tail.Epoch()
	}
	return r, nil
}

// Format discards the file's content and maps it with an empty log of size
// bytes that continues base. The caller is alone. With prewrite the blocks are
// written as well as reserved, which makes each later sync cheaper.
func (j *Journal) Format(size int, base Stamp, like fs.FileInfo, prewrite bool) error {
	size = (size + MinSize - 1) / MinSize * MinSize
	_ = perm.Copy(int(j.file.Fd()), like) // the file may be another user's
	if info, err := j.file.Stat(); err != nil || info.Size() > 0 {
		if err := j.file.Truncate(0); err != nil {
			return err
		}
	}
	failpoint.Hit("format.truncated")
	err := j.allocate(0, int64(HeaderSize+size))
	if err == nil && prewrite {
		err = j.fill(0, int64(HeaderSize+size))
	}
	if err == nil {
		err = j.mmap(size)
	}
	if err != nil {
		return err
	}
	j.header.layout.Store(layout) // first, so that recovery recognises a half-formatted file
	failpoint.Hit("format.marked")
	j.header.logSize.Store(uint32(size))
	j.Restart(base)
	return nil
}

// Attach maps a journal that other handles have open.
func (j *Journal) Attach() error {
	var start [12]byte
	if _, err := j.file.ReadAt(start[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	info, err := j.file.Stat()
	if err != nil {
		return err
	}
	size := int64(le.Uint32(start[8:]))
	if le.Uint64(start[:]) != layout || size < MinSize || size > MaxSize || size%MinSize != 0 || HeaderSize+size > info.Size() {
		return ErrHeader
	}
	return j.mmap(int(size))
}

type region struct {
	start unsafe.Pointer
	size  uintptr
}

// mmap maps room for every slot; those past the end of the file stay untouched
// until FreeSlot has allocated them.
func (j *Journal) mmap(logSize int) error {
	size := uintptr(HeaderSize + logSize + MaxSlots*slotSize)
	start, err := unix.MmapPtr(int(j.file.Fd()), 0, nil, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("map %s: %w", j.path, err)
	}
	j.mapping = unsafe.Slice((*byte)(start), size)
	j.header = (*header)(start)
	j.log = j.mapping[HeaderSize : HeaderSize+logSize : HeaderSize+logSize]
	j.slots = unsafe.Slice((*Slot)(unsafe.Add(start, HeaderSize+logSize)), MaxSlots)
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
	end := HeaderSize + len(j.log) + len(j.Slots())*slotSize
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
