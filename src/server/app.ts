/** Builds the HTTP application. `serve.ts` makes it listen. */
import { type FastifyInstance, fastify } from 'fastify';
import { TcrmError } from '../errors.js';
import type { Scorer } from '../scorer.js';
import { requireKey } from './plugins/auth.js';
import { MAX_BODY_BYTES, parseBodies } from './plugins/body.js';
import { replyToError, replyToErrors } from './plugins/errors.js';
import { documentRoutes } from './plugins/openapi.js';
import { openRlhfRoute } from './routes/openrlhf.js';
import { probeRoutes } from './routes/probes.js';
import { scoringRoutes } from './routes/scoring.js';
import { slimeRoute } from './routes/slime.js';
import { vllmRoutes } from './routes/vllm.js';

declare module 'fastify' {
  interface FastifyInstance {
    /** Throws `not_ready` while the model loads. */
    scorer(): Scorer;
  }
}

export interface AppOptions {
  scorer(): Scorer | undefined;
  apiKey?: string | undefined;
}

export async function buildApp({ scorer, apiKey }: AppOptions): Promise<FastifyInstance> {
  const app = fastify({
    bodyLimit: MAX_BODY_BYTES,
    frameworkErrors: replyToError,
    // Its own reply is not in our format. Requests on open connections are served instead.
    return503OnClosing: false,
    routerOptions: { ignoreTrailingSlash: true },
    logger: { level: 'error', stream: process.stderr },
  });
  app.decorate('scorer', () => {
    const loaded = scorer();
    if (loaded) return loaded;
    throw new TcrmError('the model is still loading; wait for GET /ready', 'not_ready');
  });
  // The Scorer validates with the routes' own schemas, so that it does for every caller.
  app.setValidatorCompiler(() => () => true);
  app.setSerializerCompiler(() => (data) => JSON.stringify(data));

  parseBodies(app);
  replyToErrors(app);
  await documentRoutes(app);
  probeRoutes(app);
  await app.register(async (guarded) => {
    if (apiKey) requireKey(guarded, apiKey);
    for (const addRoutes of [scoringRoutes, openRlhfRoute, vllmRoutes, slimeRoute])
      addRoutes(guarded);
  });
  return app;
}
