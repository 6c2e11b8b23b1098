package command

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
)

// infoSections are the parts of INFO, in Redis's order. Each has the fields that
// mean something on a file, or that clients read before they start.
var infoSections = []struct {
	title  string
	fields func(s *session) ([]string, error)
}{
	{"Server", serverInfo},
	{"Clients", clientsInfo},
	{"Memory", memoryInfo},
	{"Persistence", fixedInfo("loading:0")},
	{"Stats", statsInfo},
	{"Replication", fixedInfo("role:master", "connected_slaves:0")},
	{"Cluster", fixedInfo("cluster_enabled:0")},
	{"Keyspace", fixedInfo()},
}

func (s *session) info(args [][]byte) {
	wanted := map[string]bool{}
	for _, arg := range args[1:] {
		wanted[keyword(arg)] = true
	}
	all := len(wanted) == 0 || wanted["default"] || wanted["all"] || wanted["everything"]
	var sections []string
	for _, section := range infoSections {
		if !all && !wanted[strings.ToLower(section.title)] {
			continue
		}
		fields, err := section.fields(s)
		if err != nil {
			s.fail(err)
			return
		}
		lines := append([]string{"# " + section.title}, fields...)
		sections = append(sections, strings.Join(lines, "\r\n")+"\r\n")
	}
	s.reply().Verbatim(strings.Join(sections, "\r\n"))
}

func fixedInfo(fields ...string) func(*session) ([]string, error) {
	return func(*session) ([]string, error) { return fields, nil }
}

func serverInfo(s *session) ([]string, error) {
	uptime := secondsSince(s.service.started)
	return []string{
		"redis_version:" + redisVersion,
		"server_name:rlite",
		"redis_mode:standalone",
		"os:" + runtime.GOOS + " " + runtime.GOARCH,
		number("arch_bits", strconv.IntSize),
		number("process_id", os.Getpid()),
		number("uptime_in_seconds", uptime),
		number("uptime_in_days", uptime/(24*60*60)),
	}, nil
}

func clientsInfo(s *session) ([]string, error) {
	clients, subscribed := s.service.clients(), 0
	for _, c := range clients {
		if c.subscribed() {
			subscribed++
		}
	}
	return []string{number("connected_clients", len(clients)), number("pubsub_clients", subscribed)}, nil
}

func memoryInfo(s *session) ([]string, error) {
	return []string{number("mem_clients_normal", s.service.budget.inUse()), number("maxmemory_clients", s.service.config.MaxMemory)}, nil
}

func statsInfo(s *session) ([]string, error) {
	channels, err := s.service.db.Channels(s.ctx)
	if err != nil {
		return nil, err
	}
	patterns, err := s.service.db.NumPat(s.ctx)
	if err != nil {
		return nil, err
	}
	return []string{
		number("total_connections_received", s.service.accepted()),
		number("total_commands_processed", s.service.commands.Load()+s.handled-1),
		number("pubsub_channels", len(channels)),
		number("pubsub_patterns", patterns),
	}, nil
}

func number[N int | int64](name string, n N) string { return fmt.Sprintf("%s:%d", name, n) }
