package main

import (
	"os"
	"path/filepath"
)

func init() {
	bare := []string{"fdatasync"}
	addRows(30, row{
		name: "sync", title: "SyncAlways",
		metrics: []metric{messageRate},
		contenders: []contender{
			variant(sysRlite, sysRlite, syncedFlow(1)),
			variant("rlite-8-publishers", sysRlite, syncedFlow(8)),
			{"fdatasync", bareSyncs},
		},
		targets: []target{
			lead("one publisher against a bare write and fdatasync", messageRate, sysRlite, bare, 0.7, 0),
			lead("eight publishers against a bare write and fdatasync", messageRate, "rlite-8-publishers", bare, 0, 4),
		},
	})
}

func syncedFlow(publishers int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		t.endpoint.SyncAlways = true
		return flow{publishers: publishers}.run(t)
	}
}

type syncArgs struct {
	Path  string
	Count int
}

func bareSyncs(t *trial) (figures, error) {
	a := syncArgs{Path: filepath.Join(t.dir, "log"), Count: t.paced(64, 10_000_000)}
	p := syncer.start(t, a)
	t.release(p)
	f := t.collect(p)[0]
	seconds := f["end"] - f["start"]
	t.took(seconds)
	return figures{messageRate.name: float64(a.Count) / seconds}, t.err()
}

// The syncer overwrites a file that is already written and synced, so that a
// sync has no block to allocate and no size to record: the fastest case.
var syncer = newRole("syncer", func(p *party, a syncArgs) (figures, error) {
	const fileSize, pageSize = 4 * mebibyte, 4096
	file, err := os.Create(a.Path)
	if err != nil {
		return nil, err
	}
	p.closeLater(file)
	// A page at a time, or the kernel may cache the file in larger units.
	page := newPayload(0, pageSize)
	for range fileSize / pageSize {
		if _, err := file.Write(page); err != nil {
			return nil, err
		}
	}
	if err := file.Sync(); err != nil {
		return nil, err
	}
	payload := newPayload(0, smallSize)
	return p.bursts(1, func() error {
		for i := range a.Count {
			setSeq(payload, i)
			if _, err := file.WriteAt(payload, int64(i*smallSize%fileSize)); err != nil {
				return err
			}
			if err := syncData(file); err != nil {
				return err
			}
		}
		return nil
	})
})
