package rlite

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"strings"
)

// explainURL replaces the error of opening a path that is really a URL, since that error
// quotes the path, and with it any password.
func explainURL(path string, err error) error {
	scheme, rest, _ := strings.Cut(strings.ToLower(strings.TrimLeft(path, " \t\"'")), ":")
	isRedis := scheme == "redis" || scheme == "rediss" || scheme == "unix"
	if !strings.Contains(path, "://") && (!isRedis || !strings.HasPrefix(rest, "/")) {
		return err
	}
	const text = "the path of a database is a URL; rlite.Open takes a file, and redis.Open, of package rlite/redis, takes the URL of a Redis server"
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", text, fs.ErrNotExist)
	}
	return errors.New(text)
}

// warnOfOddPath warns if the path of a file that has been opened would mean something else to
// SQLite or to a Redis client. It does not quote the path, which may hold a password.
func warnOfOddPath(path string, logger *slog.Logger) {
	var text string
	switch colon := strings.LastIndexByte(path, ':'); {
	case colon < 0:
		return
	case path == ":memory:" || strings.HasPrefix(path, "file::memory:"):
		text = `":memory:" is an ordinary file in the working directory, and there is no in-memory database; for one that is thrown away, use a file in a temporary folder`
	case strings.HasPrefix(path, "file:"):
		text = `a path that starts with "file:" is an ordinary file name, and not a URI as in SQLite; give the path alone`
	case !strings.Contains(path, "/") && colon+1 < len(path) && strings.Trim(path[colon+1:], "0123456789") == "":
		text = "a path like HOST:PORT is an ordinary file in the working directory; for a Redis server, give a redis:// URL to redis.Open or --db"
	default:
		return
	}
	cmp.Or(logger, slog.Default()).Warn("rlite: " + text + `, or put "./" before the path if that file is meant`)
}
