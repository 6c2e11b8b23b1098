package journal

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/cpu"
)

// StoreUnfenced stores into shared memory after all earlier loads and stores, as an atomic store does.
// But later loads may overtake it, until the goroutine next locks or unlocks a mutex. That makes it several
// times cheaper on amd64. Elsewhere it is an atomic store.
func StoreUnfenced(word *atomic.Uint64, v uint64) { *(*uint64)(unsafe.Pointer(word)) = v }

// prefetch asks for the two cache lines at p, to write to them.
//
//go:noescape
func prefetch(p *byte)

// cycles reads the processor's time-stamp counter.
func cycles() uint64

var hasShortChecksum = cpu.X86.HasSSE42

// shortChecksum is [Checksum] without the set-up that hash/crc32 has for long data.
//
//go:noescape
func shortChecksum(sum uint32, data []byte) uint32

// shortJoin is [join] in one pass, with the instruction of shortChecksum. It also prefetches for the
// records to come.
//
//go:noescape
func shortJoin(sum uint32, dst []byte, written int, a, b, c []byte) uint32

// countAlikeQuickly is [countAlike] with the instruction of shortChecksum. Its loop stores nothing, so
// the processor works on several records at once.
//
//go:noescape
func countAlikeQuickly(log []byte, size, start, sum uint32) int
