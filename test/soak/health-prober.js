// Times /health on a thread of its own, so that the load's event loop adds nothing.
import { setTimeout } from 'node:timers/promises';
import { parentPort, workerData } from 'node:worker_threads';

async function probe() {
  const started = performance.now();
  const reply = await fetch(`${workerData}/health`);
  await reply.text();
  return reply.ok ? performance.now() - started : Number.POSITIVE_INFINITY;
}

let isStopped = false;
parentPort.once('message', () => {
  isStopped = true;
});
await probe();
parentPort.postMessage('started');
const times = [];
while (!isStopped) times.push(await setTimeout(20).then(probe));
parentPort.postMessage(times);
