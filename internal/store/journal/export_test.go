package journal

import "testing"

// SetClaimByFile chooses the kind of claim until the test ends.
func SetClaimByFile(t *testing.T, on bool) {
	old := claimByFile
	claimByFile = on || old
	t.Cleanup(func() { claimByFile = old })
}
