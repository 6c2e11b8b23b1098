package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/peers/child"
	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/internal/wire/resp"
)

func init() {
	serveRow := func(name, title string, load benchmarkLoad) row {
		return row{
			name: name, title: "rlite serve, " + title,
			metrics:    []metric{messageRate},
			contenders: []contender{{"rlite-serve", load.onRlite}, {sysRedis, load.onRedis}},
			targets:    []target{lead("rate against redis-server", messageRate, "rlite-serve", []string{sysRedis}, 1, 1.5)},
		}
	}
	addRows(70,
		serveRow("serve", "50 clients", benchmarkLoad{clients: 50, pipeline: 1}),
		serveRow("serve-pipelined", "50 clients, pipelines of 16", benchmarkLoad{clients: 50, pipeline: 16}),
		serveRow("serve-deep", "50 clients, pipelines of 256", benchmarkLoad{clients: 50, pipeline: 256}),
		serveRow("serve-one-client", "one client", benchmarkLoad{clients: 1, pipeline: 1}),
		serveRow("serve-one-pipelined", "one client, pipelines of 16", benchmarkLoad{clients: 1, pipeline: 16}),
	)
}

// A benchmarkLoad is redis-benchmark's -c and -P. It runs over loopback TCP.
type benchmarkLoad struct{ clients, pipeline int }

var servedPayload = strings.Repeat("x", smallSize)

func (l benchmarkLoad) onRedis(t *trial) (figures, error) {
	t.adopt(servers.StartRedis(servers.RedisConfig{TCP: true, Args: []string{"--client-output-buffer-limit", "pubsub 0 0 0"}}))
	return l.run(t)
}

func (l benchmarkLoad) onRlite(t *trial) (figures, error) {
	program, err := t.command(t.ctx)
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(program, "--db", filepath.Join(t.dir, "bench.db"), "serve", "--listen", "127.0.0.1:0")
	if t.inboxLimit != 0 {
		cmd.Args = append(cmd.Args, "--inbox-limit", strconv.FormatInt(t.inboxLimit, 10))
	}
	log, stderr, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Env, cmd.Stderr = append(os.Environ(), "RLITE_PASSWORD="), stderr
	server, err := child.Start(cmd)
	stderr.Close()
	if err != nil {
		return nil, err
	}
	defer server.Stop(syscall.SIGTERM, 10*time.Second)
	line, _ := bufio.NewReader(log).ReadString('\n')
	address, ok := strings.CutPrefix(strings.TrimSpace(line), "listening on ")
	if !ok {
		return nil, fmt.Errorf("rlite serve printed %q", line)
	}
	t.endpoint.Address = address
	return l.run(t)
}

var benchmarkRate = regexp.MustCompile(`(\S+) requests per second`)

// run returns the lower of redis-benchmark's rate and the subscriber's, so that
// a server gains nothing by answering first and delivering later.
func (l benchmarkLoad) run(t *trial) (figures, error) {
	count := t.paced(l.clients, 10_000_000) * l.pipeline
	sub := wireSubscriber.start(t, count)
	if t.release(sub); t.err() != nil {
		return nil, t.err()
	}
	host, port, err := net.SplitHostPort(t.endpoint.Address)
	if err != nil {
		return nil, err
	}
	out, err := exec.CommandContext(t.ctx, "redis-benchmark", "-h", host, "-p", port, "-q",
		"-n", strconv.Itoa(count), "-c", strconv.Itoa(l.clients), "-P", strconv.Itoa(l.pipeline),
		"PUBLISH", streamChannel, servedPayload).CombinedOutput()
	printed := benchmarkRate.FindSubmatch(out)
	if err != nil || printed == nil {
		return nil, fmt.Errorf("redis-benchmark gave no rate (%w): %s", err, out)
	}
	rate, err := strconv.ParseFloat(string(printed[1]), 64)
	if err != nil {
		return nil, err
	}
	heard := t.collect(sub)[0]
	rate = min(rate, float64(count)/(heard["end"]-heard["start"]))
	t.took(float64(count) / rate)
	return figures{messageRate.name: rate}, t.err()
}

// The wire subscriber compares bytes instead of parsing them, so that it is
// never what limits a server.
var wireSubscriber = newRole("wire-subscriber", func(p *party, count int) (figures, error) {
	conn, err := net.Dial("tcp", p.endpoint.Address)
	if err != nil {
		return nil, err
	}
	p.closeLater(conn)
	var request, message resp.Writer
	request.Request("SUBSCRIBE", streamChannel)
	message.Request("message", streamChannel, servedPayload)
	if _, err := conn.Write(request.Buf); err != nil {
		return nil, err
	}
	in := bufio.NewReaderSize(conn, 256<<10)
	if reply, err := resp.ReadValue(in); err != nil || reply.Kind != resp.Array {
		return nil, fmt.Errorf("SUBSCRIBE answered %v (%w)", reply, err)
	}
	if err := p.ready(); err != nil {
		return nil, err
	}
	if _, err := in.Peek(1); err != nil {
		return nil, err
	}
	start, got := now(), make([]byte, len(message.Buf))
	for i := range count {
		if _, err := io.ReadFull(in, got); err != nil {
			return nil, fmt.Errorf("message %d of %d: %w", i, count, err)
		}
		if !bytes.Equal(got, message.Buf) {
			return nil, fmt.Errorf("message %d of %d is %q", i, count, got)
		}
	}
	return figures{"start": start, "end": now()}, nil
})
