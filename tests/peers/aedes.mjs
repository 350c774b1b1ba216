// An Aedes broker on loopback, as Node-RED embeds it. It speaks no MQTT 5.
// Usage: node aedes.mjs MODULES PORT [PASSWORD]
import { createRequire } from "node:module";
import { createServer } from "node:net";
import { pathToFileURL } from "node:url";

const [modules, port, password] = process.argv.slice(2);
const entry = createRequire(`${modules}/`).resolve("aedes");
const { Aedes } = await import(pathToFileURL(entry));
const broker = await Aedes.createBroker({
  authenticate: (client, user, given, done) => done(null, !password || `${given}` === password),
});
createServer(broker.handle).listen(Number(port), "127.0.0.1", () => console.log("listening"));
