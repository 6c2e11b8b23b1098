"""The steps of TestClientLibraries, with redis-py. Arguments: port, password."""
import sys

import redis

sys.stdout.reconfigure(encoding="utf-8")
client = redis.Redis("127.0.0.1", int(sys.argv[1]), password=sys.argv[2] or None)
sub = client.pubsub()


def receive(kind):
    m = next(sub.listen())
    assert m["type"] == kind, m
    if kind.endswith("message"):
        print(kind, *(m[part].decode() for part in ("pattern", "channel", "data") if m[part]))


sub.subscribe("news")
receive("subscribe")
sub.psubscribe("user.*")
receive("psubscribe")

counts = [client.publish("news", "héllo")]
counts += client.pipeline(transaction=False).publish("user.1", "a").publish("none", "x").execute()
counts += client.pipeline().publish("news", "b").publish("user.2", "c").execute()
print("published", *counts)
for kind in ["message", "pmessage"] * 2:
    receive(kind)
print("numsub", client.pubsub_numsub("news")[0][1])
assert client.info()["loading"] == 0
assert sum(c["flags"] == "P" for c in client.client_list()) == 1

client.publish("ask", "")
receive("message")

sub.unsubscribe()
receive("unsubscribe")
print("published", client.publish("news", "late"))
