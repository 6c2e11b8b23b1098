// Package peers is the root of a nested module that holds everything needing
// Redis, NATS or their clients as a yardstick, so that they stay out of users'
// builds. Its commands and tests start their own servers, and fail if
// redis-server or nats-server is not installed. $RLITE_TEST_REDIS_SERVER names
// another program to run in place of redis-server.
package peers
