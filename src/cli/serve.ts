import type { Command } from 'commander';
import { serve, serveOptionsSchema } from '../server/serve.js';
import { addFlags, fromEnvironment } from './flags.js';
import { terminalReporter } from './terminal.js';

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
  const flags = addFlags(command, serveOptionsSchema, { variables: true });
  command.action((model?: string) =>
    serve(model ?? fromEnvironment('model'), flags(), terminalReporter()),
  );
}
