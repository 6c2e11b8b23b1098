package redispubsub

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
)

// Connections receive payloads of one size, which differ at the start, in the middle or at the
// end, in a random interleaving.
func TestEqualPayloadsAreStoredOnce(t *testing.T) {
	const size = 3 * minSharedPayload
	payloads := []string{strings.Repeat("x", size)}
	for _, at := range []int{0, size / 2, size - 1} {
		payloads = append(payloads, payloads[0][:at]+"y"+payloads[0][at+1:])
	}
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		var table payloadTable
		readers, conns, got := make([]frames, 12), make([]slowConn, 12), make([][]frame, 12)
		for i := range readers {
			readers[i] = frames{payloads: &table, maxShared: size}
			conns[i].step = 1000 + random.IntN(size/2)
			conns[i].text = fmt.Sprintf("*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$%d\r\n%s\r\n+PONG\r\n", size, payloads[i%len(payloads)])
		}
		for left := 2 * len(readers); left > 0; {
			i := random.IntN(len(readers))
			f, ok, err := readers[i].next()
			if ok {
				got[i], left = append(got[i], f), left-1
			} else if err == nil {
				err = readers[i].fill(&conns[i])
			}
			if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && (!errors.Is(err, io.EOF) || len(got[i]) < 2) {
				t.Fatal(err)
			}
		}
		for i := range got {
			f := got[i][0]
			if f.count != 3 || string(f.parts[1]) != "c" || string(f.payload()) != payloads[i%len(payloads)] || got[i][1].kind != '+' {
				t.Fatalf("seed %d: connection %d got the wrong frames", seed, i)
			} else if f.shared != got[i%len(payloads)][0].shared {
				t.Errorf("seed %d: connection %d has its own copy", seed, i)
			}
		}
	}
}
