//go:build !amd64

package journal

import "hash/crc32"

func prefetch(*byte) {}

// cycles returns 0, since there is no counter that is cheaper than the clock.
func cycles() uint64 { return 0 }

const hasShortChecksum = false

func shortChecksum(sum uint32, data []byte) uint32 { return crc32.Update(sum, castagnoli(), data) }

func countAlikeQuickly(log []byte, size, start, sum uint32) int {
	return countAlike(log, size, start, sum)
}
