package engine

import "github.com/rlitego/rlite-go/internal/testkit/dbtest"

func queueCommands(s *fixture, sh shell) {
	p := pressure{dbtest.Context(sh), s.admin, "shared:q"}
	const queue = "--redis-queue-prefix shared queue "
	sh.run(queue+"create q --bound 2", 0, "")
	dbtest.OK(p.put("theirs"))
	sh.run(queue+"put q ours --close", 0, "")
	sh.run(queue+"get q", 0, "theirs\nours\n")
	sh.run("queue get q", 1, "does not exist")
	sh.run("priority update q 7 5", 0, "")
	sh.run("priority next q", 0, "7")
}
