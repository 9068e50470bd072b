/** Batches waiting sequences, whichever request they came from, for whichever device is free. */
import { setImmediate } from 'node:timers/promises';
import { TcrmError } from '../errors.js';
import type { CallOptions, Events } from './events.js';
import { EngineLost } from './process.js';
import { countFitting, type Ids, tokenCount } from './rows.js';
import type { Run } from './runner.js';

export interface Worker {
  /** False once it has given up waiting for an engine. */
  readonly isAvailable: boolean;
  /** Waits for an engine, and says whether there is one. */
  ready(): Promise<boolean>;
  run: Run;
}

export interface QueueLimits {
  /** Padded tokens in one batch. A longer sequence runs alone. */
  maxBatchTokens: number;
  maxQueuedTokens: number;
}

/** What the entries of one `submit` share. */
interface Call extends CallOptions {
  submitted: number;
  started?: number;
  /** Once one entry has failed, so has the request, and the rest need not run. */
  fault?: unknown;
}

interface Entry {
  ids: Ids;
  call: Call;
  failures: number;
  resolve(outputs: Float32Array): void;
  reject(error: unknown): void;
}

/** An engine can die for reasons of its own, so an entry is blamed only after this many deaths. */
const MAX_FAILURES = 3;

export class Queue {
  readonly #workers: readonly Worker[];
  readonly #limits: QueueLimits;
  readonly #events: Events;
  readonly #waiting: Entry[] = [];
  /** Entries whose batch failed. Each runs alone, since the cause may have been a batch-mate. */
  readonly #suspects: Entry[] = [];
  readonly #busy = new Set<Worker>();
  #queuedTokens = 0;

  constructor(workers: readonly Worker[], limits: QueueLimits, events: Events) {
    this.#workers = workers;
    this.#limits = limits;
    this.#events = events;
  }

  /** Reserved, waiting or running. */
  get queuedTokens(): number {
    return this.#queuedTokens;
  }

  /** Holds room for work that is still being tokenised, until the returned function is called. */
  reserve(tokens: number): () => void {
    this.#checkRoom(tokens);
    this.#queuedTokens += tokens;
    return () => {
      this.#queuedTokens -= tokens;
    };
  }

  /** An idle queue takes any request. */
  #checkRoom(tokens: number): void {
    const isBusy = this.#queuedTokens > 0 && tokens > 0;
    if (!isBusy || this.#queuedTokens + tokens <= this.#limits.maxQueuedTokens) return;
    throw new TcrmError(`${this.#queuedTokens} tokens are waiting; try again soon`, 'overloaded');
  }

  /** Takes all of a request's sequences or none. */
  submit(sequences: readonly Ids[], options: CallOptions): Promise<Float32Array>[] {
    this.#checkRoom(tokenCount(sequences));
    const call: Call = { ...options, submitted: performance.now() };
    const results = sequences.map((ids) => {
      this.#queuedTokens += ids.length;
      return new Promise<Float32Array>((resolve, reject) => {
        this.#waiting.push({ ids, call, failures: 0, resolve, reject });
      }).finally(() => {
        this.#queuedTokens -= ids.length;
      });
    });
    this.#wake();
    return results;
  }

  get #hasWork(): boolean {
    return this.#waiting.length + this.#suspects.length > 0;
  }

  #wake(): void {
    if (!this.#hasWork) return;
    const available = this.#workers.filter(({ isAvailable }) => isAvailable);
    for (const worker of available) if (!this.#busy.has(worker)) void this.#work(worker);
    if (available.length > 0) return;
    for (const entry of [...this.#suspects.splice(0), ...this.#waiting.splice(0)])
      entry.reject(noEngine());
  }

  async #work(worker: Worker): Promise<void> {
    this.#busy.add(worker);
    // Requests that arrived together go in one batch.
    await setImmediate();
    while (this.#hasWork && (await worker.ready())) {
      const batch = this.#nextBatch();
      if (batch.length > 0) await this.#serve(worker, batch);
    }
    this.#busy.delete(worker);
    // If this worker has given up, another may have recovered meanwhile.
    this.#wake();
  }

  #nextBatch(): Entry[] {
    const entries =
      this.#suspects.length > 0
        ? this.#suspects.splice(0, 1)
        : this.#waiting.splice(0, countFitting(this.#lengths(), this.#limits.maxBatchTokens));
    return entries.filter(({ call, reject }) => {
      const fault = call.signal?.reason ?? call.fault;
      if (fault) reject(fault);
      return !fault;
    });
  }

  *#lengths(): Generator<number> {
    for (const { ids } of this.#waiting) yield ids.length;
  }

  async #serve(worker: Worker, batch: readonly Entry[]): Promise<void> {
    const sequences = batch.map(({ ids }) => ids);
    const started = performance.now();
    let fault: unknown;
    const result = await worker.run(sequences).catch((error) => {
      fault = error;
    });
    const ended = performance.now();
    if (result) {
      const sizes = {
        sequences: batch.length,
        tokens: tokenCount(sequences),
        computed: result.computed,
      };
      this.#events.emit('batch', { ...sizes, seconds: (ended - started) / 1000 });
    }

    for (const [index, entry] of batch.entries()) {
      const { call } = entry;
      if (entry.failures === 0) this.#events.emit('waited', (started - call.submitted) / 1000);
      call.started = Math.min(call.started ?? started, started);
      if (call.trace)
        Object.assign(call.trace, {
          queue: call.started - call.submitted,
          model: ended - call.started,
        });

      const output = result?.outputs[index];
      if (output?.every(Number.isFinite)) entry.resolve(output);
      else this.#retryOrFail(entry, batch.length === 1, fault ?? notFinite());
    }
  }

  #retryOrFail(entry: Entry, wasAlone: boolean, fault: unknown): void {
    entry.failures++;
    if (!wasAlone || (fault instanceof EngineLost && entry.failures < MAX_FAILURES)) {
      this.#suspects.push(entry);
      this.#wake();
    } else {
      entry.call.fault = fault;
      entry.reject(fault);
    }
  }
}

export function noEngine(): TcrmError {
  return new TcrmError(
    "the model is closed, or its engine does not restart; see the server's log",
    'not_ready',
  );
}

function notFinite(): TcrmError {
  return new TcrmError(
    "the model's output is not a finite number; if it runs in fp16, use --precision fp32",
    'inference_failed',
  );
}
