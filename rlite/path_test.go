package rlite_test

import (
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
)

func TestURLAsPathIsNotQuoted(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, url := range []string{"redis://:hunter2@host", "REDISS://u:hunter2@host/1", " redis://:hunter2@host", "redis:/:hunter2@host", "nats://u:hunter2@host"} {
		if _, err := rlite.Open(url); err == nil || strings.Contains(err.Error(), "hunter2") || !strings.Contains(err.Error(), "redis.Open") {
			t.Errorf("Open(%q): %v", url, err)
		}
	}
}

func TestOddPathsOpenWithAWarning(t *testing.T) {
	t.Chdir(t.TempDir())
	for path, want := range map[string]string{
		":memory:": "no in-memory database", "file:a.db?mode=ro": "not a URI", "localhost:6379": "redis://", "./:memory:": "", "a:b.db": "",
	} {
		var log strings.Builder
		dbtest.OK(dbtest.Must(rlite.Open(path, rlite.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))).Close())
		if dbtest.Must(os.Stat(path)); !strings.Contains(log.String(), want) || want == "" && log.Len() > 0 {
			t.Errorf("Open(%q) logged %q, want %q", path, &log, want)
		}
	}
}
