//go:build !amd64

package journal

import (
	"hash/crc32"
	"sync/atomic"
)

// StoreUnfenced is an atomic store. Its callers also allow for the weaker one that amd64 has.
func StoreUnfenced(word *atomic.Uint64, v uint64) { word.Store(v) }

func prefetch(*byte) {}

// cycles returns 0, since there is no counter that is cheaper than the clock.
func cycles() uint64 { return 0 }

const hasShortChecksum = false

func shortChecksum(sum uint32, data []byte) uint32 { return crc32.Update(sum, castagnoli(), data) }

func shortJoin(sum uint32, dst []byte, written int, a, b, c []byte) uint32 {
	return join(sum, dst, written, a, b, c)
}

func countAlikeQuickly(log []byte, size, start, sum uint32) int {
	return countAlike(log, size, start, sum)
}
