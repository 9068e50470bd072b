// Rewrites openapi.json from the routes' schemas: `npm run openapi`.
import { writeFileSync } from 'node:fs';
import { buildApp } from '../dist/server/app.js';

const app = await buildApp({ scorer: () => undefined });
await app.ready();
writeFileSync(
  new URL('openapi.json', import.meta.url),
  `${JSON.stringify(app.swagger(), null, 2)}\n`,
);
