/** Bounds the memory of accepted requests, by refusing one before its body is read. */
import type { FastifyInstance } from 'fastify';
import { LIMITS } from '../../api/requests.js';
import { TcrmError } from '../../errors.js';

/** What any request holds, and the guess for a body of unknown length. */
const BASE_BYTES = 2 ** 13;
const UNKNOWN_LENGTH_BYTES = 2 ** 20;

export function limitPendingBytes(app: FastifyInstance, limit: number): void {
  let pending = 0;
  app.addHook('onRequest', async (request, reply) => {
    if (request.method !== 'POST') return;
    const bytes =
      BASE_BYTES +
      Math.min(LIMITS.bodyBytes, Number(request.headers['content-length'] ?? UNKNOWN_LENGTH_BYTES));
    if (pending > 0 && pending + bytes > limit) {
      throw new TcrmError(
        `${pending} bytes of requests are in progress; try again soon`,
        'overloaded',
      );
    }
    pending += bytes;
    reply.raw.once('close', () => {
      pending -= bytes;
    });
  });
}
