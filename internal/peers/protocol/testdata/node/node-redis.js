// The steps of TestClientLibraries, with node-redis. Arguments: port, password.
import { createClient } from "redis";
import { Lines } from "./lines.js";

const client = createClient({ url: `redis://127.0.0.1:${process.argv[2]}`, password: process.argv[3] || undefined });
const sub = client.duplicate();
await Promise.all([client.connect(), sub.connect()]);
const heard = new Lines();
await sub.subscribe("news", (payload, channel) => heard.add("message", channel, payload));
await sub.pSubscribe("user.*", (payload, channel) => heard.add("pmessage", "user.*", channel, payload));

console.log(
  "published",
  await client.publish("news", "héllo"),
  ...(await Promise.all([client.publish("user.1", "a"), client.publish("none", "x")])),
  ...(await client.multi().publish("news", "b").publish("user.2", "c").exec()),
);
await heard.print(4);
console.log("numsub", (await client.pubSubNumSub("news")).news);

await client.publish("ask", "");
await heard.print(1);

await sub.unsubscribe();
console.log("published", await client.publish("news", "late"));
await Promise.all([sub.close(), client.close()]);
