#!/usr/bin/env node
import { constants } from 'node:os';
import { Command } from 'commander';
import { isSystemError, TcrmError } from '../errors.js';
import { VERSION } from '../version.js';
import { calibrateCommand } from './calibrate.js';
import { doctorCommand } from './doctor.js';
import { evalCommand } from './eval.js';
import { explainCommand } from './explain.js';
import { exportCommand } from './export.js';
import { scoreCommand } from './score.js';
import { serveCommand } from './serve.js';
import { terminalReporter } from './terminal.js';
import { trainCommand } from './train.js';

const program = new Command('tcrm')
  .description('Train and serve reward models with a score at every token.')
  .version(VERSION)
  .addHelpText('after', '\nExample:\n  tcrm serve    # then open http://127.0.0.1:8080');
for (const addCommand of [
  serveCommand,
  exportCommand,
  trainCommand,
  evalCommand,
  calibrateCommand,
  scoreCommand,
  explainCommand,
  doctorCommand,
])
  addCommand(program);

// The reader of a pipe, such as head, has had enough.
process.stdout.on('error', (error) => {
  if (error.code !== 'EPIPE') throw error;
  if (process.argv[2] !== 'serve') process.exit(0);
});

// Exiting removes half-written files, and works for a container's first process, which would
// otherwise ignore the signal. `serve` listens too, and exits by itself.
for (const signal of ['SIGINT', 'SIGTERM'] as const) {
  process.on(
    signal,
    () => process.listenerCount(signal) === 1 && process.exit(128 + constants.signals[signal]),
  );
}

try {
  await program.parseAsync();
} catch (error) {
  // Only a bug gets a stack trace.
  if (!(error instanceof TcrmError || isSystemError(error))) throw error;
  terminalReporter().note(`error: ${error.message}`);
  process.exitCode = 1;
}
