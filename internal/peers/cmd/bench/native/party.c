// The benchmark's parties that are written in C: ZeroMQ PUB/SUB over ipc, and a
// bare ring in shared memory. native.go compiles and runs this file.
//
//	party zeromq|ring publisher|subscriber MESSAGES SUBSCRIBERS INDEX
//
// The parties meet in the current directory. They talk to the trial as party.go
// describes, and their payloads are those of payload.go.

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>
#include <zmq.h>

enum { SIZE = 64, DIGITS = 5, SLOTS = 1 << 16, MAX_SUBSCRIBERS = 64, CACHE_LINE = 128 };

static long messages, subscribers, self;
static double start;

static void require(bool ok, const char *what) {
	if (!ok) {
		fprintf(stderr, "%s: %s\n", what, zmq_strerror(errno));
		exit(1);
	}
}

static double now(void) {
	struct timespec ts;
	clock_gettime(CLOCK_MONOTONIC, &ts);
	return ts.tv_sec + ts.tv_nsec / 1e9;
}

// ready blocks until the trial releases this party, and starts the clock.
static void ready(void) {
	puts("{\"Kind\":\"ready\"}");
	fflush(stdout);
	require(getchar() != EOF, "wait to be released");
	start = now();
}

static void new_payload(char *payload) {
	memset(payload, '.', SIZE);
	payload[0] = 'A';
}

static void set_seq(char *payload, long seq) {
	for (int i = 0; i < DIGITS; i++)
		payload[1 + i] = '0' + (seq >> 6 * i & 63);
	payload[SIZE - 1] = payload[1];
}

static void verify(const char *payload, size_t size, long want) {
	if (size != SIZE || payload[0] != 'A' || payload[SIZE - 1] != payload[1]) {
		fprintf(stderr, "message %ld is damaged\n", want);
		exit(1);
	}
	long seq = 0;
	for (int i = 0; i < DIGITS; i++)
		seq |= (long)(payload[1 + i] - '0') << 6 * i;
	if (seq != want) {
		fprintf(stderr, "got message %ld, want %ld\n", seq, want);
		exit(1);
	}
}

static const char address[] = "ipc://zeromq";

static void set_option(void *socket, int option, int value) {
	require(zmq_setsockopt(socket, option, &value, sizeof value) == 0, "zmq_setsockopt");
}

// A PUB socket drops what it is given before a subscription reaches it. XPUB sends
// with the same code and also shows the subscriptions, so the publisher can wait for
// them all before the clock starts.
static void zeromq_publish(void) {
	void *socket = zmq_socket(zmq_ctx_new(), ZMQ_XPUB);
	set_option(socket, ZMQ_SNDHWM, 0);
	set_option(socket, ZMQ_XPUB_VERBOSE, 1);
	require(zmq_bind(socket, address) == 0, "zmq_bind");
	char payload[SIZE];
	for (long i = 0; i < subscribers; i++)
		require(zmq_recv(socket, payload, SIZE, 0) == 1 && payload[0] == 1, "wait for a subscription");
	new_payload(payload);
	ready();
	for (long seq = 0; seq < messages; seq++) {
		set_seq(payload, seq);
		require(zmq_send(socket, payload, SIZE, 0) == SIZE, "zmq_send");
	}
}

// A message is one frame with no topic, read in place: ZeroMQ's fastest way.
static void zeromq_subscribe(void) {
	void *socket = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
	set_option(socket, ZMQ_RCVHWM, 0);
	set_option(socket, ZMQ_RECONNECT_IVL, 5); // in ms; the publisher may not have bound yet
	require(zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "", 0) == 0, "subscribe");
	require(zmq_connect(socket, address) == 0, "zmq_connect");
	zmq_msg_t msg;
	zmq_msg_init(&msg);
	ready();
	for (long seq = 0; seq < messages; seq++) {
		require(zmq_msg_recv(&msg, socket, 0) >= 0, "zmq_msg_recv");
		verify(zmq_msg_data(&msg), zmq_msg_size(&msg), seq);
	}
}

// The ring has one writer, and no lock, checksum or sleep. A party that must wait
// yields its core, since there may be more parties than cores.
struct ring {
	struct {
		_Alignas(CACHE_LINE) atomic_long count;
	} written, read[MAX_SUBSCRIBERS];
	char slots[SLOTS][SIZE];
};

static struct ring *map_ring(void) {
	int fd = open("ring", O_RDWR | O_CREAT, 0600);
	require(fd >= 0 && ftruncate(fd, sizeof(struct ring)) == 0, "create the ring");
	struct ring *ring = mmap(NULL, sizeof *ring, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	require(ring != MAP_FAILED, "map the ring");
	return ring;
}

static long slowest_reader(struct ring *ring) {
	long least = messages;
	for (long i = 0; i < subscribers; i++) {
		long count = atomic_load_explicit(&ring->read[i].count, memory_order_acquire);
		least = count < least ? count : least;
	}
	return least;
}

static void ring_publish(void) {
	struct ring *ring = map_ring();
	memset(ring->slots, 0, sizeof ring->slots); // take the page faults before the clock starts
	char payload[SIZE];
	new_payload(payload);
	ready();
	for (long seq = 0, limit = SLOTS; seq < messages; seq++) {
		while (seq == limit && seq == (limit = slowest_reader(ring) + SLOTS))
			sched_yield();
		set_seq(payload, seq);
		memcpy(ring->slots[seq % SLOTS], payload, SIZE);
		atomic_store_explicit(&ring->written.count, seq + 1, memory_order_release);
	}
}

static void ring_subscribe(void) {
	struct ring *ring = map_ring();
	ready();
	for (long seq = 0; seq < messages;) {
		long written = atomic_load_explicit(&ring->written.count, memory_order_acquire);
		if (seq == written)
			sched_yield();
		for (; seq < written; seq++)
			verify(ring->slots[seq % SLOTS], SIZE, seq);
		atomic_store_explicit(&ring->read[self].count, seq, memory_order_release);
	}
}

int main(int argc, char **argv) {
	errno = EINVAL;
	require(argc == 6, "read the arguments");
	messages = atol(argv[3]), subscribers = atol(argv[4]), self = atol(argv[5]);
	require(subscribers <= MAX_SUBSCRIBERS && self < subscribers, "count the subscribers");
	bool publisher = strcmp(argv[2], "publisher") == 0;
	if (strcmp(argv[1], "zeromq") == 0)
		(publisher ? zeromq_publish : zeromq_subscribe)();
	else
		(publisher ? ring_publish : ring_subscribe)();
	printf("{\"Kind\":\"done\",\"Figures\":{\"start\":%.9f,\"end\":%.9f}}\n", start, now());
	fflush(stdout);
	while (getchar() != EOF) {
		// ZeroMQ's thread goes on sending until the trial ends.
	}
	_exit(0);
}
