package journal

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Probe observes the write lock from outside, for measurements. It maps the header
// read-only and is not a handle, so the handles do no work for it and do not know of it.
//
// Some other process must keep the database open for as long as the probe is in use.
type Probe struct {
	mapping []byte
	header  *header
}

// A LockState is one observation of the write lock. A holder that commits and locks
// again leaves a different state.
type LockState struct {
	Holder Owner // 0 if the lock is free
	Tail   Mark
}

// OpenProbe maps the header of the journal at path.
func OpenProbe(path string) (*Probe, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() < HeaderSize {
		return nil, fmt.Errorf("%s: %w", path, ErrHeader)
	}
	mapping, err := unix.Mmap(int(file.Fd()), 0, HeaderSize, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", path, err)
	}
	if !isOurs(mapping) {
		_ = unix.Munmap(mapping)
		return nil, fmt.Errorf("%s: %w", path, ErrHeader)
	}
	return &Probe{mapping, (*header)(unsafe.Pointer(&mapping[0]))}, nil
}

// Sample returns the present state of the write lock.
func (p *Probe) Sample() LockState {
	return LockState{Owner(p.header.write.holder.Load()), Mark(p.header.tail.Load())}
}

// Close unmaps the header. Sample must not be called afterwards.
func (p *Probe) Close() error { return unix.Munmap(p.mapping) }
