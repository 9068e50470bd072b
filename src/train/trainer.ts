/** Runs the training artifacts: losses, gradients and optimizer steps. */
import { type InferenceSession, Tensor as OrtTensor } from 'onnxruntime-node';
import { countFitting } from '../engine/rows.js';
import { createSession, type SessionOptions } from '../engine/session.js';
import type { Tensor } from '../model/safetensors.js';
import { adamwFeeds, gradientName, updatedName } from './adamw.js';
import type { Artifacts } from './artifacts.js';
import { type Example, lengthOf } from './examples.js';
import { lossFeeds, METRICS } from './loss.js';
import type { Settings } from './settings.js';

/** Weights and their moments, by name. */
export type State = Map<string, Tensor>;

export type Metrics = Record<(typeof METRICS)[number] | 'accuracy', number>;

type Tensors = Record<string, OrtTensor>;

/** Of the lengths in one pass, the longest is at most this many times the shortest. */
const MAX_LENGTH_RATIO = 2;

export class Trainer {
  readonly #sessions: Record<keyof Artifacts, InferenceSession>;
  readonly #settings: Settings;
  readonly #state: Tensors = {};

  private constructor(
    sessions: Record<keyof Artifacts, InferenceSession>,
    state: State,
    settings: Settings,
  ) {
    this.#sessions = sessions;
    this.#settings = settings;
    for (const [name, { shape, values }] of state) this.#state[name] = new OrtTensor(values, shape);
  }

  static async open(
    artifacts: Artifacts,
    state: State,
    settings: Settings,
    options: SessionOptions,
  ): Promise<Trainer> {
    const sessions = {
      training: await createSession(artifacts.training, options),
      eval: await createSession(artifacts.eval, options),
      optimizer: await createSession(artifacts.optimizer, options),
    };
    return new Trainer(sessions, state, settings);
  }

  get state(): State {
    return new Map(
      Object.entries(this.#state).map(([name, { dims, data }]) => [
        name,
        { shape: dims, values: data as Float32Array },
      ]),
    );
  }

  async evaluate(examples: readonly Example[]): Promise<Metrics> {
    return (await this.#accumulate(this.#sessions.eval, examples)).metrics;
  }

  /** The mean loss of `examples`, and its gradients under their names in the optimizer graph. */
  gradients(examples: readonly Example[]): Promise<{ metrics: Metrics; gradients: Tensors }> {
    return this.#accumulate(this.#sessions.training, examples);
  }

  /** Takes step number `step`, counted from 1. Returns the gradient's norm before clipping. */
  async update(gradients: Tensors, step: number, learningRate: number): Promise<number> {
    const feeds = { ...this.#state, ...gradients, ...adamwFeeds(step, learningRate) };
    const outputs = await this.#sessions.optimizer.run(feeds);
    for (const name of Object.keys(this.#state)) this.#state[name] = outputs[updatedName(name)]!;
    return Number(outputs.grad_norm!.data[0]);
  }

  async close(): Promise<void> {
    for (const session of Object.values(this.#sessions)) await session.release();
  }

  async #accumulate(session: InferenceSession, examples: readonly Example[]) {
    const metrics: Metrics = { loss: 0, pairwise: 0, smoothness: 0, lookahead: 0, accuracy: 0 };
    const gradients: Tensors = {};
    for (const pass of passes(examples, this.#settings.max_batch_tokens)) {
      const feeds = lossFeeds(pass, examples.length, this.#settings);
      const outputs = await session.run({ ...this.#state, ...feeds });
      for (const name of METRICS) metrics[name] += Number(outputs[name]!.data[0]);
      // A tie counts half.
      for (const margin of outputs.margins!.data as Float32Array) {
        metrics.accuracy += (Math.sign(margin) + 1) / 2;
      }
      for (const [name, part] of Object.entries(outputs)) {
        if (!name.startsWith(gradientName(''))) continue;
        if (gradients[name]) addTo(gradients[name].data as Float32Array, part.data as Float32Array);
        else gradients[name] = part;
      }
    }
    return { metrics: { ...metrics, accuracy: metrics.accuracy / examples.length }, gradients };
  }
}

/** Groups pairs of like length within the token budget, since attention pays for padding. */
function* passes(examples: readonly Example[], budget: number): Generator<Example[]> {
  const waiting = examples.toSorted((a, b) => lengthOf(b) - lengthOf(a));
  while (waiting.length > 0) {
    const shortest = lengthOf(waiting[0]!) / MAX_LENGTH_RATIO;
    const alike = waiting
      .slice(0, budget)
      .map(lengthOf)
      .filter((length) => length >= shortest);
    yield waiting.splice(0, countFitting(alike, budget / 2));
  }
}

function addTo(total: Float32Array, part: Float32Array): void {
  for (let i = 0; i < total.length; i++) total[i]! += part[i]!;
}
