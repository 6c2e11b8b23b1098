package server

import "golang.org/x/sys/unix"

const (
	// DefaultMaxConns is the connection limit where descriptors are plentiful.
	DefaultMaxConns = 10000

	descriptorsPerConn = 3   // a socket, and a subscriber's FIFO and lock file
	spareDescriptors   = 128 // the database, listeners and refusals
)

// ConnLimit returns DefaultMaxConns, or fewer if the process could not open
// enough files for that many subscribers.
func ConnLimit() int {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return DefaultMaxConns
	}
	return connsWithin(files.Cur)
}

func connsWithin(descriptors uint64) int {
	usable := descriptors - min(descriptors/2, spareDescriptors)
	return int(max(1, min(usable/descriptorsPerConn, DefaultMaxConns)))
}
