// Runs BullMQ jobs with delays, priorities and retries on two workers. Argument: a port.
"use strict";

const assert = require("node:assert/strict");
const { Queue, QueueEvents, Worker } = require("bullmq");

const JOBS = 60;
const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };

async function main() {
  const finished = new Array(JOBS).fill(0);
  const square = async ({ data: { number }, attemptsMade }) => {
    if (number % 4 === 0 && attemptsMade < 2) {
      throw new Error("the first two attempts fail");
    }
    finished[number] += 1;
    return number * number;
  };
  const queue = new Queue("squares", { connection });
  const events = new QueueEvents("squares", { connection, lastEventId: "0" });
  const workers = [1, 4].map((concurrency) => new Worker("squares", square, { connection, concurrency }));
  await events.waitUntilReady();

  const results = [];
  for (let number = 0; number < JOBS; number++) {
    const job = await queue.add("square", { number }, {
      attempts: 3,
      backoff: { type: "exponential", delay: 20 },
      delay: number % 3 === 0 ? 5 * number : 0,
      priority: number % 5,
    });
    results.push(job.waitUntilFinished(events));
  }
  assert.deepEqual(await Promise.all(results), finished.map((_, number) => number * number));
  assert.deepEqual(finished, new Array(JOBS).fill(1));
  assert.equal(await queue.getCompletedCount(), JOBS);
  await Promise.all([...workers, events, queue].map((part) => part.close()));
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
