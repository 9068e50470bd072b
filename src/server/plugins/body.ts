import type { FastifyInstance } from 'fastify';
import { at } from '../../errors.js';
import { decodeUtf8, parseJson } from '../../files.js';

export const MAX_BODY_BYTES = 2 ** 27;

/** Every body is JSON, whatever its content type says: `curl -d` sends another. */
export function parseBodies(app: FastifyInstance): void {
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, async (_: unknown, body: Buffer) =>
    at('the body', () => parseJson(decodeUtf8(body))),
  );
}
