package rlite_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/rlite"
)

func TestBadOptionsAreRefusedBeforeAnyFileIsMade(t *testing.T) {
	dir := t.TempDir()
	for want, option := range map[string]rlite.Option{
		"sync mode":     rlite.WithSync(7),
		"message limit": rlite.WithMaxMessageSize(0),
		"name limit":    rlite.WithMaxNameSize(32001),
		"inbox limit":   rlite.WithInboxLimit(8<<30 + 1),
		"busy timeout":  rlite.WithBusyTimeout(0),
		"journal size":  rlite.WithJournalSize(4095),
	} {
		if _, err := rlite.Open(filepath.Join(dir, "db"), option); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about the %s", err, want)
		}
	}
	if files, err := os.ReadDir(dir); len(files) > 0 || err != nil {
		t.Errorf("left behind: %v, %v", files, err)
	}
}
