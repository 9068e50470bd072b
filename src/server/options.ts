/** Apart from the application, so that other commands start without loading Fastify. */
import { z } from 'zod';

export const appOptionsSchema = z.object({
  apiKey: z
    .string()
    .regex(/^[!-~]+$/, 'expected printable ASCII with no spaces or line breaks')
    .optional()
    .describe('key that callers must send'),
  logLevel: z
    .enum(['debug', 'info', 'warn', 'error', 'silent'])
    .default('info')
    .describe('of the JSON log on stdout; info has a line for each POST'),
  maxPendingBytes: z
    .int()
    .positive()
    .default(2 ** 28)
    .describe('bodies in progress past which a request gets 503'),
});
