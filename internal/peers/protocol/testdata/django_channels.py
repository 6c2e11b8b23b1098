"""Sends through Django Channels' pub/sub layer right after each subscription. Argument: port."""
import asyncio
import sys

from channels_redis.pubsub import RedisPubSubChannelLayer


async def main():
    layer = RedisPubSubChannelLayer(hosts=[f"redis://127.0.0.1:{sys.argv[1]}"])
    received = 0
    for i in range(100):
        channel = await layer.new_channel()
        await layer.send(channel, {"type": "direct", "n": i})
        await layer.group_add(f"group{i}", channel)
        await layer.group_send(f"group{i}", {"type": "group", "n": i})
        for kind in ("direct", "group"):
            message = await asyncio.wait_for(layer.receive(channel), 30)
            assert message == {"type": kind, "n": i}, message
            received += 1
        await layer.group_discard(f"group{i}", channel)
    await layer.flush()
    print("received", received)


asyncio.run(main())
