package journal

import (
	"math/rand/v2"
	"testing"
)

// SkipAlike must stop where Next, record by record, finds the first that is damaged, cut off or different.
func TestSkipAlikeAgreesWithNext(t *testing.T) {
	const records = 20
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 3000 {
		size, odd := AlikeBytes+round%300, 1+random.IntN(records+2)
		log, ends := make([]byte, (records+1)*(RecordHeader+size)), []Cursor{{sum: random.Uint32()}}
		for i := range records {
			c := ends[i]
			content := log[c.Offset+RecordHeader:][:size]
			for k := AlikeBytes; k < size; k++ {
				content[k] = byte(random.Uint32())
			}
			end := c.Offset + RecordHeader + uint32(size)
			if i == odd && round%4 == 0 {
				content[random.IntN(AlikeBytes)]++
			} else if i == odd && round%4 == 1 {
				end++
			}
			ends = append(ends, c.finishRecord(log, end))
		}
		if at := random.IntN(RecordHeader + size); odd < records && round%4 == 2 {
			log[int(ends[odd].Offset)+at]++
		} else if odd < records && round%4 == 3 {
			log = log[:int(ends[odd].Offset)+at]
		}
		c, first, want := ends[1], log[RecordHeader:][:size], min(odd, records)-1
		if got := countAlike(log[c.Offset:], uint32(size), le.Uint32(first), c.sum); got != want {
			t.Fatalf("round %d: the portable loop counts %d records, want %d", round, got, want)
		}
		if got := c.SkipAlike(log, first); got != want || c != ends[1+want] {
			t.Fatalf("round %d: skipped %d records to %v, want %d to %v", round, got, c, want, ends[1+want])
		}
	}
}
