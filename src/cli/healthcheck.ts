/** The image's health check, since it has no curl. */
import { fromEnvironment } from './flags.js';

const reply = await fetch(`http://127.0.0.1:${fromEnvironment('port') ?? 8080}/ready`).catch(
  () => undefined,
);
process.exit(reply?.ok ? 0 : 1);
