package redispubsub

import (
	"context"
	"maps"
	"sync"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
)

// maxUnackedBytes stops deliveries to a member that holds this much, as on a file.
const maxUnackedBytes = 64 << 20

// unacked counts the bytes that a member holds. The member counts them itself, since Redis
// could tell a message's size only by copying the message. The count errs on the high side:
// a delivery whose deadline has passed stays in it until [member.byteRoom] finds out.
type unacked struct {
	mu         sync.Mutex // guards the fields below
	deliveries map[uint64]unackedDelivery
	bytes      int64
}

type unackedDelivery struct {
	attempt int
	size    int64
}

func (u *unacked) add(batch []engine.Delivery) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.deliveries == nil {
		u.deliveries = map[uint64]unackedDelivery{}
	}
	for i := range batch {
		d := &batch[i]
		size := replySize(d.Message) + int64(len(d.Headers)) + metadataSize
		u.bytes += size - u.deliveries[d.ID].size
		u.deliveries[d.ID] = unackedDelivery{d.Attempt, size}
	}
}

func (u *unacked) remove(id uint64, attempt int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if d := u.deliveries[id]; d.attempt == attempt {
		u.bytes -= d.size
		delete(u.deliveries, id)
	}
}

// room returns how many more bytes the member may take, and how many deliveries it has.
func (u *unacked) room() (bytes int64, count int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return maxUnackedBytes - u.bytes, len(u.deliveries)
}

func (u *unacked) snapshot() map[uint64]unackedDelivery {
	u.mu.Lock()
	defer u.mu.Unlock()
	return maps.Clone(u.deliveries)
}

// byteRoom returns how many more bytes the member may take. If the count is at its limit, or
// has many deliveries that the member cannot be holding, it first asks Redis which it holds.
func (m *member) byteRoom(ctx context.Context) (int64, error) {
	if room, count := m.unacked.room(); room > 0 && count/2 <= m.config.MaxUnacked {
		return room, nil
	}
	counted := m.unacked.snapshot()
	held := map[string]bool{}
	err := m.server.Retry(ctx, func(ctx context.Context) error {
		pending, err := m.server.Client.XPendingExt(ctx, &goredis.XPendingExtArgs{
			Stream: m.keys[0] + ":stream", Group: "members", Start: "-", End: "+", Count: int64(m.config.MaxUnacked), Consumer: *m.consumer.Load(),
		}).Result()
		for _, p := range pending {
			held[p.ID] = true
		}
		if goredis.HasErrorPrefix(err, "NOGROUP") { // the subscription is gone, which Take reports
			return nil
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	for id, d := range counted {
		if !held[streamID(id)] {
			m.unacked.remove(id, d.attempt)
		}
	}
	room, _ := m.unacked.room()
	return room, nil
}
