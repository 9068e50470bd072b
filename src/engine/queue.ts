/** Batches waiting sequences, whichever request they came from. */
import { setImmediate } from 'node:timers/promises';
import { TcrmError } from '../errors.js';
import { countFitting, type Ids } from './rows.js';
import type { Run } from './runner.js';

export interface QueueLimits {
  /** Padded tokens in one batch. A longer sequence runs alone. */
  maxBatchTokens: number;
  maxQueuedTokens: number;
}

interface Entry {
  ids: Ids;
  resolve(outputs: Float32Array): void;
  reject(error: unknown): void;
}

export class Queue {
  readonly #run: Run;
  readonly #limits: QueueLimits;
  readonly #waiting: Entry[] = [];
  #queuedTokens = 0;
  #isDraining = false;

  constructor(run: Run, limits: QueueLimits) {
    this.#run = run;
    this.#limits = limits;
  }

  /** Takes all of a request's sequences or none. An idle queue takes any request. */
  submit(sequences: readonly Ids[]): Promise<Float32Array>[] {
    const tokens = tokenCount(sequences);
    const isBusy = this.#queuedTokens > 0 && tokens > 0;
    if (isBusy && this.#queuedTokens + tokens > this.#limits.maxQueuedTokens) {
      throw new TcrmError(`${this.#queuedTokens} tokens are waiting; try again soon`, 'overloaded');
    }
    this.#queuedTokens += tokens;

    const results = sequences.map(
      (ids) =>
        new Promise<Float32Array>((resolve, reject) =>
          this.#waiting.push({ ids, resolve, reject }),
        ),
    );
    if (!this.#isDraining) void this.#drain();
    return results;
  }

  async #drain(): Promise<void> {
    this.#isDraining = true;
    // Requests that arrived together go in one batch.
    await setImmediate();
    while (this.#waiting.length > 0) {
      const count = countFitting(this.#lengths(), this.#limits.maxBatchTokens);
      const batch = this.#waiting.splice(0, count);
      await this.#serve(batch);
      this.#queuedTokens -= tokenCount(batch.map(({ ids }) => ids));
    }
    this.#isDraining = false;
  }

  *#lengths(): Generator<number> {
    for (const { ids } of this.#waiting) yield ids.length;
  }

  /** An entry fails only if it fails alone: a crash or a NaN may have come from a batch-mate. */
  async #serve(batch: readonly Entry[]): Promise<void> {
    let fault: unknown;
    const outputs = await this.#run(batch.map(({ ids }) => ids)).catch((error) => {
      fault = error;
    });
    for (const [index, entry] of batch.entries()) {
      const output = outputs?.[index];
      if (output?.every(Number.isFinite)) entry.resolve(output);
      else if (batch.length > 1) await this.#serve([entry]);
      else entry.reject(fault ?? notFinite());
    }
  }
}

export const tokenCount = (sequences: readonly Ids[]): number =>
  sequences.reduce((total, { length }) => total + length, 0);

function notFinite(): TcrmError {
  return new TcrmError(
    "the model's output is not a finite number; if it runs in fp16, use --precision fp32",
    'inference_failed',
  );
}
