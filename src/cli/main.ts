#!/usr/bin/env node
import { Command } from 'commander';
import { TcrmError } from '../errors.js';
import { VERSION } from '../version.js';
import { doctorCommand } from './doctor.js';
import { exportCommand } from './export.js';
import { serveCommand } from './serve.js';
import { terminalReporter } from './terminal.js';
import { trainCommand } from './train.js';

const program = new Command('tcrm')
  .description('Train and serve reward models with a score at every token.')
  .version(VERSION);
for (const addCommand of [serveCommand, exportCommand, trainCommand, doctorCommand])
  addCommand(program);

// A container's first process ignores any signal that it does not handle. `serve` handles its own.
for (const signal of process.pid === 1 ? (['SIGINT', 'SIGTERM'] as const) : []) {
  process.on(signal, () => process.listenerCount(signal) === 1 && process.exit(1));
}

try {
  await program.parseAsync();
} catch (error) {
  // A full disk or a denied path is the user's to fix too. Only a bug gets a stack trace.
  const isSystemError = error instanceof Error && 'syscall' in error;
  if (!(error instanceof TcrmError || isSystemError)) throw error;
  terminalReporter().note(`error: ${error.message}`);
  process.exitCode = 1;
}
