/** The engine process: it loads one graph, then answers each batch that its parent sends. */
import { messageOf } from '../errors.js';
import type { Ids } from './rows.js';
import { loadGraph } from './runner.js';

export type Reply = { outputs: Float32Array[] } | { error: string };

async function reply(work: () => Promise<Float32Array[]>): Promise<void> {
  const message: Reply = await work().then(
    (outputs) => ({ outputs }),
    (error) => ({ error: messageOf(error) }),
  );
  // The callback swallows the error of a parent that has gone.
  process.send?.(message, undefined, undefined, () => {});
}

// A terminal signals the whole process group, and the parent may still have requests to finish.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {});
process.on('disconnect', () => process.exit());

await reply(async () => {
  const run = await loadGraph(JSON.parse(process.argv[2]!));
  process.on('message', (sequences: Ids[]) => reply(() => run(sequences)));
  return [];
});
