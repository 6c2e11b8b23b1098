package fold

import (
	"context"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// Upgrade takes a file from format 1 to the present format, or finishes doing so, and
// returns its new state. Nobody else is using the file. Each commit leaves it whole.
//
// The data of format 1 is valid as it is, except that a value may be of any size. Those
// larger than a chunk become bodies.
func Upgrade(ctx context.Context, f *boltfile.File, m boltfile.Meta) (boltfile.Meta, error) {
	w := &writer{Job: &Job{File: f, Meta: m}}
	var large []place
	err := f.Guard(func() error {
		for _, bucket := range f.Buckets() {
			for _, key := range f.LargeRows(bucket) {
				large = append(large, place{bucket, key})
			}
		}
		return nil
	})
	for first := true; err == nil && (first || len(large) > 0); first = false {
		failpoint.Hit("upgrade.step")
		next := w.Meta.Next()
		err = f.Commit(ctx, func() (boltfile.Meta, bool) {
			w.written, w.refs, w.buckets = 0, map[uint64]int64{}, map[boltfile.Bucket]boltfile.Writer{}
			for ; len(large) > 0 && w.written < upgradeStepBytes; large = large[1:] {
				w.putRow(large[0].bucket, w.bucket(large[0].bucket).Get(large[0].key))
			}
			w.countRefs()
			if next.Format == 1 {
				next.Stamp.Nonce = next.Salt // so that no journal continues another copy of the file
			}
			next.Format, next.Upgrading = boltfile.Format, len(large) > 0
			return next, true
		})
		w.Meta = next
	}
	failpoint.Hit("upgrade.done")
	return w.Meta, err
}

// upgradeStepBytes is how much a commit of the upgrade writes before it ends. A larger value
// has a commit to itself.
const upgradeStepBytes = 1 << 20

type place struct {
	bucket boltfile.Bucket
	key    []byte
}
