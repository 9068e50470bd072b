/**
 * The parent's end of the engine process. A run blocks its thread and cannot be cancelled, and a
 * crash in it would take the server down, so the model lives in a process of its own.
 */
import { type ChildProcess, fork } from 'node:child_process';
import { TcrmError } from '../errors.js';
import type { Reply } from './child.js';
import type { Ids } from './rows.js';
import type { GraphOptions } from './runner.js';

export class EngineProcess {
  readonly #options: GraphOptions;
  #child: ChildProcess | undefined;
  #loaded: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  constructor(options: GraphOptions) {
    this.#options = options;
  }

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  /** One batch at a time. Starts the process if there is none, as after a crash. */
  async run(sequences: readonly Ids[]): Promise<Float32Array[]> {
    if (this.#isClosed) throw new TcrmError('the model has been closed', 'not_ready');
    const child = this.#child ?? this.#start();
    await this.#loaded;
    const reply = nextReply(child);
    // A failure to send shows as the process's exit.
    child.send(sequences, () => {});
    return reply;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    const child = this.#child;
    if (!child) return;
    const exited = new Promise((resolve) => child.once('exit', resolve));
    child.ref();
    child.kill('SIGKILL');
    await exited;
  }

  #start(): ChildProcess {
    const child = fork(new URL('child.js', import.meta.url), [JSON.stringify(this.#options)], {
      serialization: 'advanced',
      execArgv: [],
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    const forget = (): void => {
      if (this.#child === child) this.#child = undefined;
    };
    child.once('exit', forget).on('error', forget);
    this.#child = child;
    this.#loaded = nextReply(child).catch((error: Error) => {
      forget();
      child.kill('SIGKILL');
      throw new TcrmError(`${this.#options.path} did not load: ${error.message}`, 'not_ready');
    });
    return child;
  }
}

/** Only a process that owes a reply keeps its parent alive. */
function nextReply(child: ChildProcess): Promise<Float32Array[]> {
  return new Promise((resolve, reject) => {
    const settle = (reply: Reply): void => {
      child.off('message', settle).off('exit', onExit).off('error', onError).unref();
      child.channel?.unref();
      if ('outputs' in reply) resolve(reply.outputs);
      else reject(new TcrmError(reply.error.trim(), 'inference_failed'));
    };
    const onError = ({ message }: Error): void => settle({ error: message });
    const onExit = (code: number | null, signal: string | null): void =>
      settle({ error: `the engine process ended (${signal ?? code}), perhaps for lack of memory` });
    child.on('message', settle).on('exit', onExit).on('error', onError).ref();
    child.channel?.ref();
  });
}
