package conformance

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func (t rpcTest) streamHolds(s *rpc.Stream, want string) {
	t.Helper()
	if got, err := io.ReadAll(s); s == nil || err != nil || string(got) != want {
		t.Fatalf("stream %q has %.40q, %v; want %.40q", s.ID(), got, err, want)
	}
}

func (t rpcTest) attachments() {
	attach := func(id, data string) rpc.Attachment { return rpc.Attachment{ID: id, Body: strings.NewReader(data)} }
	long := strings.Repeat("long", 100_000)
	call := dbtest.Must(t.caller.Send(t.ctx, rpc.Message{
		Headers: map[string]string{"h": "v"}, Body: strings.NewReader("body"),
		Attachments: []rpc.Attachment{attach("a", long), attach("empty", ""), attach("", "unnamed")},
	}))
	r := dbtest.Must(t.worker.Collect(t.ctx))
	if len(r.Headers) != 1 || len(r.Attachments) != 3 || r.Attachments[2].ID() == "" || r.Attachments[0].Size() != int64(len(long)) {
		t.Fatalf("the request is %+v", r.Content)
	}
	t.streamHolds(r.Attachments[2], "unnamed")
	t.streamHolds(r.Attachment("empty"), "")
	t.streamHolds(r.Body, "body")
	t.is(r.Respond(t.ctx, rpc.Message{Attachments: []rpc.Attachment{attach("x", "1"), {ID: "y", Body: r.Attachment("a")}, attach("unread", "3")}}), nil)

	response := dbtest.Must(call.Wait(t.ctx))
	if response.Body != nil || response.Headers != nil {
		t.Fatalf("the response is %+v", response)
	}
	t.streamHolds(response.Attachment("y"), long)
	t.streamHolds(response.Attachment("x"), "1")
	t.is(response.Close(), nil)

	send := func(all ...rpc.Attachment) error { return errorOf(t.caller.Send(t.ctx, rpc.Message{Attachments: all})) }
	t.failed(send(attach("a", "1"), rpc.Attachment{Body: strings.NewReader("22"), Size: 3}), rpc.ErrSize, false)
	t.failed(send(make([]rpc.Attachment, rpc.MaxAttachments+1)...), rlite.ErrMessageTooLarge, false)
	if send(attach("a", "1"), attach("a", "2")) == nil || send(rpc.Attachment{ID: "neither"}) == nil {
		t.Error("a bad attachment was sent")
	}
}

func (t rpcTest) references() {
	outer := t.TempDir()
	dir, private := filepath.Join(outer, "shared"), filepath.Join(outer, "private")
	dbtest.OK(errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(dir+"/data", []byte("data"), 0o600), os.WriteFile(private, []byte("private"), 0o600),
		os.Symlink(private, dir+"/link"), syscall.Mkfifo(dir+"/fifo", 0o600)))
	receive := func(worker *rpc.Endpoint, a rpc.Attachment) *rpc.Stream {
		call := dbtest.Must(t.caller.Send(t.ctx, rpc.Message{Attachments: []rpc.Attachment{a}}))
		defer call.Cancel()
		if streams := dbtest.Must(t.db.Info(t.ctx)).Calls.Streams; streams != 0 {
			t.Errorf("a reference made %d copies", streams)
		}
		return dbtest.Must(worker.Collect(t.ctx)).Attachments[0]
	}
	willing := t.worker.WithResolver(rpc.FilesIn(dir))
	t.streamHolds(receive(willing, rpc.Attachment{Ref: "data"}), "data")
	t.streamHolds(receive(willing, rpc.Attachment{Ref: dir + "/data", Size: 4}), "data")
	t.is(errorOf(io.ReadAll(receive(willing, rpc.Attachment{Ref: "data", Size: 5}))), rpc.ErrSize)
	t.is(errorOf(io.ReadAll(receive(t.worker, rpc.Attachment{Ref: dir + "/data"}))), rpc.ErrNoResolver)
	for _, ref := range []string{private, "../private", "link", "fifo", "."} {
		if data, err := io.ReadAll(receive(willing, rpc.Attachment{Ref: ref})); err == nil || len(data) > 0 {
			t.Errorf("the reference %q gave %q", ref, data)
		}
	}
}
