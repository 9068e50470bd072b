import type { Command } from 'commander';
import { z } from 'zod';
import { optionsSchema } from '../options.js';
import { serve } from '../server/serve.js';
import { addFlags, fromEnvironment } from './flags.js';
import { terminalReporter } from './terminal.js';

const flagsSchema = z.object({
  host: z
    .string()
    .min(1)
    .default('127.0.0.1')
    .describe('address to listen on; 0.0.0.0 is every one'),
  port: z.int().min(0).max(65535).default(8080).describe('port to listen on; 0 picks a free one'),
  apiKey: z
    .string()
    .regex(/^[!-~]+$/, 'expected printable ASCII with no spaces or line breaks')
    .optional()
    .describe('key that callers must send'),
  ...optionsSchema.shape,
});

export function serveCommand(program: Command): void {
  const command = program
    .command('serve')
    .description('serve rewards, curves, step verdicts and values over HTTP')
    .argument(
      '[model]',
      'bundle, checkpoint folder, Hub id or ONNX file (default: the bundled model)',
    )
    .addHelpText(
      'after',
      '\nThe model and every flag are also variables: TCRM_MODEL, TCRM_PORT, TCRM_API_KEY...\n' +
        '\nExample:\n  tcrm serve ./my-reward-model --device cuda --host 0.0.0.0',
    );
  const flags = addFlags(command, flagsSchema, { variables: true });
  command.action((model?: string) =>
    serve(model ?? fromEnvironment('model'), flags(), terminalReporter()),
  );
}
