// Usage: node bullmq.cjs SAMPLES PORT:WAITING...
// For each server, prints the median milliseconds of adding a job while WAITING jobs wait.
// The servers take turns for every job, so that Node's state and the machine's are the same for all.
const { Queue } = require("bullmq");

const samples = Number(process.argv[2]);
const data = { to: "someone@example.com" };

async function filled(server) {
  const [port, waiting] = server.split(":").map(Number);
  const queue = new Queue("bench", { connection: { host: "127.0.0.1", port } });
  for (let left = waiting; left > 0; left -= 1000) {
    await queue.addBulk(Array.from({ length: Math.min(left, 1000) }, () => ({ name: "mail", data })));
  }
  return { queue, times: [] };
}

async function main() {
  const sides = await Promise.all(process.argv.slice(3).map(filled));
  for (let n = 0; n < samples; n++) {
    for (const { queue, times } of sides) {
      const start = performance.now();
      const job = await queue.add("mail", data);
      times.push(performance.now() - start);
      await job.remove();
    }
  }
  for (const { queue, times } of sides) {
    await queue.close();
    console.log(times.sort((a, b) => a - b)[samples >> 1]);
  }
}

main();
