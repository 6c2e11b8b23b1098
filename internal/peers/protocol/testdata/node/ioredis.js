// The steps of TestClientLibraries, with ioredis. Arguments: port, password.
import Redis from "ioredis";
import { Lines } from "./lines.js";

const client = new Redis({ host: "127.0.0.1", port: Number(process.argv[2]), password: process.argv[3] || undefined });
const sub = client.duplicate();
const heard = new Lines();
sub.on("message", (...words) => heard.add("message", ...words));
sub.on("pmessage", (...words) => heard.add("pmessage", ...words));
await sub.subscribe("news");
await sub.psubscribe("user.*");

const values = (results) => results.map(([error, value]) => error ?? value);
console.log(
  "published",
  await client.publish("news", "héllo"),
  ...values(await client.pipeline().publish("user.1", "a").publish("none", "x").exec()),
  ...values(await client.multi().publish("news", "b").publish("user.2", "c").exec()),
);
await heard.print(4);
console.log("numsub", (await client.pubsub("NUMSUB", "news"))[1]);

await client.publish("ask", "");
await heard.print(1);

await sub.unsubscribe();
console.log("published", await client.publish("news", "late"));
await Promise.all([sub.quit(), client.quit()]);
