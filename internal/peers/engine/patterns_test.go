package engine

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func numberedPatterns(n int) []string {
	patterns := make([]string, n)
	for i := range patterns {
		patterns[i] = fmt.Sprintf("user.%d.*", i)
	}
	return patterns
}

// Before Redis 7.2, one PSUBSCRIBE of 100,000 patterns stops the server for half a minute.
func TestVeryManyPatternsAreQuickOrRefused(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	var major, minor int
	dbtest.Must(fmt.Sscanf(s.admin.InfoMap(ctx, "server").Item("Server", "redis_version"), "%d.%d", &major, &minor))
	_, err := s.openDirect().PSubscribe(ctx, numberedPatterns(100_000)...)
	if major > 7 || major == 7 && minor >= 2 {
		dbtest.WantError(t, err, nil)
		return
	}
	dbtest.WantError(t, err, rlite.ErrMessageTooLarge, "40000", "7.2")

	db := s.open()
	sub := dbtest.Must(db.PSubscribe(ctx, numberedPatterns(1000)...))
	if stats := s.admin.Info(ctx, "commandstats").Val(); !strings.Contains(stats, "cmdstat_psubscribe:calls=4,") {
		t.Errorf("1,000 patterns did not take four commands:\n%s", stats)
	}
	s.restart()
	if _, err := sub.Receive(ctx); !errors.Is(err, pubsub.ErrDropped) {
		t.Fatalf("after a restart the subscriber got %v", err)
	}
	same(t, dbtest.Must(db.NumPat(ctx)), 1000)
}

func TestForbiddenPatternAmongManyAddsNone(t *testing.T) {
	t.Parallel()
	patterns, rules := numberedPatterns(600), []any{"~rlite:*", "&__rlite__:*"}
	for _, p := range patterns {
		rules = append(rules, "&"+p)
	}
	db, ctx := newFixture(t).openAs(rules...), dbtest.Context(t)
	sub := dbtest.Must(db.PSubscribe(ctx, patterns[0]))
	if err := sub.PSubscribe(ctx, append(patterns, "secret.*")...); !goredis.IsPermissionError(err) {
		t.Fatalf("got %v, want the server's refusal", err)
	}
	dbtest.Must(db.Publish(ctx, "user.1.name", []byte("refused")))
	dbtest.Must(db.Publish(ctx, "user.0.name", []byte("kept")))
	wantMessages(t, sub, "kept")
}
