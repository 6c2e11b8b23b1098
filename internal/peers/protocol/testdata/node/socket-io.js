// Two Socket.IO servers that meet through a Redis adapter. Arguments: "classic" or "sharded",
// and a Redis port for each server.
import { once } from "node:events";
import { createServer } from "node:http";
import { createAdapter, createShardedAdapter } from "@socket.io/redis-adapter";
import { createClient } from "redis";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import { Lines } from "./lines.js";

async function start(port) {
  const pub = createClient({ socket: { host: "127.0.0.1", port: Number(port) } });
  const sub = pub.duplicate();
  await Promise.all([pub.connect(), sub.connect()]);
  const adapter = process.argv[2] === "sharded" ? createShardedAdapter : createAdapter;
  const http = createServer().listen(0, "127.0.0.1");
  await once(http, "listening");
  const io = new Server(http, { adapter: adapter(pub, sub) });
  // The adapter does not say when it has subscribed, but a PING is answered after that.
  return { io, port: http.address().port, subscribed: () => sub.ping() };
}

const [near, far] = await Promise.all(process.argv.slice(3).map(start));
far.io.on("ping", (answer) => answer("pong"));
const connected = once(far.io, "connection");
const heard = new Lines();
connect(`http://127.0.0.1:${far.port}`, { transports: ["websocket"] }).on("broadcast", (text) => heard.add("broadcast", text));
const [socket] = await connected;
socket.join("room");
await Promise.all([near.subscribed(), far.subscribed()]);

console.log("sockets", (await near.io.fetchSockets()).length);
near.io.emit("broadcast", "to all");
near.io.to("elsewhere").emit("broadcast", "to another room");
near.io.to("room").emit("broadcast", "to the room");
await heard.print(2);
console.log("answer", ...(await near.io.serverSideEmitWithAck("ping")));
process.exit(0);
