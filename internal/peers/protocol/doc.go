// Package protocol tests rlite's Redis protocol against a real redis-server and
// with real clients. It has no code but its tests.
//
// They need redis-server 7.0, redis-cli, Debian's python3-redis and
// python3-channels-redis, and Node with `npm ci` run in testdata/node. To record the
// transcripts under the top-level testdata/redis again:
//
//	go test ./protocol -run Transcripts -record
package protocol
