// Usage: node bullmq.cjs PORT WAITING SAMPLES
// Prints the median milliseconds of adding a job to a queue in which WAITING jobs wait.
const { Queue } = require("bullmq");

const [port, waiting, samples] = process.argv.slice(2).map(Number);
const data = { to: "someone@example.com" };

async function main() {
  const queue = new Queue("bench", { connection: { host: "127.0.0.1", port } });
  for (let left = waiting; left > 0; left -= 1000) {
    await queue.addBulk(Array.from({ length: Math.min(left, 1000) }, () => ({ name: "mail", data })));
  }
  const times = [];
  for (let n = 0; n < 2 * samples; n++) {
    const start = performance.now();
    const job = await queue.add("mail", data);
    times.push(performance.now() - start);
    await job.remove();
  }
  await queue.close();
  // The first half only warms Node up, which filling a long queue would have done for one side.
  const warm = times.slice(samples).sort((a, b) => a - b);
  console.log(warm[samples >> 1]);
}

main();
