import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { errorResponse } from '../../api/responses.js';

const ok = z.object({ status: z.literal('ok') });

export function probeRoutes(app: FastifyInstance): void {
  const health = { operationId: 'health', summary: 'The process lives', response: { 200: ok } };
  app.get('/health', { schema: health }, async () => ({ status: 'ok' }));

  const ready = {
    operationId: 'ready',
    summary: 'The model has loaded and passed its start-up check',
    response: { 200: ok, 503: errorResponse },
  };
  app.get('/ready', { schema: ready }, async () => {
    app.scorer();
    return { status: 'ok' };
  });
}
