package journal

import "golang.org/x/sys/cpu"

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

// countAlikeQuickly is [countAlike] with the instruction of shortChecksum. Its loop stores nothing, so
// the processor works on several records at once.
//
//go:noescape
func countAlikeQuickly(log []byte, size, start, sum uint32) int
