package faults

import (
	"math/rand/v2"
	"path/filepath"
	"sync"
	"testing"
)

// TestUpgradeLosesPowerAtEveryCall cuts the power before each disk call of recovery and the
// upgrade, and after the last. Without -thorough it takes a sample of the calls that only
// write one more page of a commit.
func TestUpgradeLosesPowerAtEveryCall(t *testing.T) {
	t.Parallel()
	for _, name := range oldSamples {
		t.Run(name, func(t *testing.T) {
			path, scratch := unpackOld(t, name), newPath(t)
			d, random := newDisk(filepath.Dir(path)), rand.New(rand.NewPCG(*seed, 4))
			defer d.close()
			var mu sync.Mutex // guards d, random and calls
			calls := map[string]int{}
			cut := func(before string) {
				d.observe()
				shares := []float64{0, 0.5, 0.9, 1}
				if !*thorough {
					shares = shares[random.IntN(len(shares)):][:1]
				}
				for _, written := range shares {
					img := d.cut(random, written)
					img.writeTo(filepath.Dir(scratch))
					if err := verifyUpgrade(scratch); err != nil {
						t.Errorf("seed %d, power lost before %s, after %v, leaving %s: %v", *seed, before, calls, img, err)
					}
				}
				calls[before]++
			}
			launch := intercept(t, func(c *call) verdict {
				mu.Lock()
				defer mu.Unlock()
				if dataPage := c.name() == "pwrite" && c.args[3] >= 2*pageSize; !dataPage || *thorough || random.IntN(16) == 0 {
					cut(c.name())
				}
				if !c.isSync() {
					return proceed
				}
				d.sync(c)
				return pretend
			})
			upgradeUntil(launch(upgrader.Command(path)), 0)
			mu.Lock()
			defer mu.Unlock()
			if cut("anything more"); calls["fdatasync"] < 4 {
				t.Error("the upgrade took fewer than two commits")
			}
			t.Logf("power lost before %v", calls)
		})
	}
}
