// Asks keyv 1000 times which of five keys it has, and prints the answers. Arguments: host and port.
const { createKeyv } = require("@keyv/redis");

async function main() {
  const keyv = createKeyv(`redis://${process.argv[2]}:${process.argv[3]}`, { namespace: "{app}" });
  for (let request = 0; request < 1000; request++) {
    const keys = [0, 1, 2, 3, 4].map((i) => `item:${(request + i) % 20}`);
    if (request % 97 === 0) await keyv.set(keys[0], request, 3600_000);
    console.log((await keyv.hasMany(keys)).join());
  }
  await keyv.disconnect();
  console.log("done");
}

main();
