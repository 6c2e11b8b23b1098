package protocol

import (
	"os/exec"
	"testing"

	"github.com/redis/rueidis"

	"github.com/rlitego/rlite-go/internal/peers/servers"
)

// TestSocketIO runs two Socket.IO servers, each with its own rlite serve, on one database.
func TestSocketIO(t *testing.T) {
	const want = "sockets 1\nbroadcast to all\nbroadcast to the room\nanswer pong\n"
	for engine, database := range map[string]func(*testing.T) string{
		"file":  tempDB,
		"redis": func(t *testing.T) string { return servers.Redis(t, servers.RedisConfig{}).URL() },
	} {
		for _, adapter := range []string{"classic", "sharded"} {
			t.Run(engine+"/"+adapter, func(t *testing.T) {
				t.Parallel()
				db := database(t)
				cmd := exec.CommandContext(testContext(t), "node", "testdata/node/socket-io.js", adapter, serve(t, db, "").port, serve(t, db, "").port)
				if got, err := cmd.CombinedOutput(); err != nil || string(got) != want {
					t.Errorf("%v; it printed:\n%s\nwant:\n%s", err, got, want)
				}
			})
		}
	}
}

// TestDjangoChannels uses the pub/sub layer of channels_redis, which publishes without waiting
// for the confirmation of a subscription.
func TestDjangoChannels(t *testing.T) {
	cmd := exec.CommandContext(testContext(t), debianPython, "testdata/django_channels.py", serve(t, tempDB(t), "").port)
	if got, err := cmd.CombinedOutput(); err != nil || string(got) != "received 200\n" {
		t.Errorf("%v (see the package comment for what to install); it printed:\n%s", err, got)
	}
}

func TestRueidis(t *testing.T) {
	ctx := testContext(t)
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{serve(t, tempDB(t), "").addr}})
	must(t, err)
	defer client.Close()
	sub, release := client.Dedicate()
	defer release()
	heard, b := make(chan rueidis.PubSubMessage, 3), client.B()
	sub.SetPubSubHooks(rueidis.PubSubHooks{OnMessage: func(m rueidis.PubSubMessage) { heard <- m }})
	for _, result := range sub.DoMulti(ctx, b.Subscribe().Channel("a").Build(), b.Psubscribe().Pattern("b*").Build(), b.Ssubscribe().Channel("c").Build()) {
		must(t, result.Error())
	}
	for want, publish := range map[rueidis.PubSubMessage]rueidis.Completed{
		{Channel: "a", Message: "1"}:                b.Publish().Channel("a").Message("1").Build(),
		{Pattern: "b*", Channel: "b", Message: "2"}: b.Publish().Channel("b").Message("2").Build(),
		{Channel: "c", Message: "3"}:                b.Spublish().Channel("c").Message("3").Build(),
	} {
		if n, err := client.Do(ctx, publish).AsInt64(); n != 1 || err != nil {
			t.Fatalf("publishing %v: %d, %v", want, n, err)
		}
		select {
		case got := <-heard:
			if got != want {
				t.Errorf("got %v, want %v", got, want)
			}
		case <-ctx.Done():
			t.Fatalf("%v did not arrive", want)
		}
	}
}
