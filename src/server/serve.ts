/** Listens, loads the model, and stops cleanly on a signal. */
import type { AddressInfo } from 'node:net';
import closeWithGrace from 'close-with-grace';
import { messageOf, TcrmError } from '../errors.js';
import type { ScorerOptions } from '../options.js';
import type { Reporter } from '../reporter.js';
import { Scorer } from '../scorer.js';
import { buildApp } from './app.js';

const GRACE_MS = 60_000;
/** A trainer opens a connection for each rollout of a step, all at once. */
const BACKLOG = 4096;

export interface ServeOptions extends ScorerOptions {
  host: string;
  port: number;
  apiKey?: string | undefined;
}

export async function serve(
  model: string | undefined,
  { host, port, apiKey, ...options }: ServeOptions,
  reporter: Reporter,
): Promise<void> {
  let scorer: Scorer | undefined;
  const app = await buildApp({ scorer: () => scorer, apiKey });

  // First, so that a busy port fails at once and probes are answered during a long load.
  await app.listen({ host, port, backlog: BACKLOG }).catch((error) => {
    const cause = error.code === 'EADDRINUSE' ? 'it is in use' : messageOf(error);
    throw new TcrmError(`cannot listen on ${host}:${port}: ${cause}; change --host or --port`);
  });
  try {
    scorer = await Scorer.open(model, options, reporter);
  } catch (error) {
    await app.close();
    throw error;
  }

  closeWithGrace({ delay: GRACE_MS }, async ({ err }) => {
    if (err) app.log.error(err);
    await app.close();
    await scorer?.close();
  });
  const { model: name, provider, precision } = scorer.info();
  const address = `${host.includes(':') ? `[${host}]` : host}:${(app.server.address() as AddressInfo).port}`;
  reporter.note(`Serving ${name} (${precision ?? 'ONNX'} on ${provider}) at http://${address}`);
}
