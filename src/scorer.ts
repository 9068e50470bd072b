/** The one path from a request to its results. Routes and commands all come through here. */
import { setImmediate } from 'node:timers/promises';
import { checkSteps, checkUncut, type Encoding, encodeItem } from './api/items.js';
import {
  type CommonOptions,
  type Item,
  LIMITS,
  type ParsedRequest,
  type ScoreRequest,
  type StepsRequest,
  scoreRequest,
  stepsRequest,
  type TrajectoryRequest,
  trajectoryRequest,
  type ValuesRequest,
  valuesRequest,
} from './api/requests.js';
import type {
  Info,
  ScoreResponse,
  StepsResponse,
  TrajectoryResponse,
  ValuesResponse,
} from './api/responses.js';
import {
  type Scored,
  scoreResult,
  stepsResult,
  trajectoryResult,
  valuesResult,
} from './api/results.js';
import { Engine } from './engine/engine.js';
import { tokenCount } from './engine/queue.js';
import { at, locate, TcrmError } from './errors.js';
import { type LoadedModel, loadModel } from './load.js';
import { BUNDLED_MODEL } from './model/source.js';
import { type Options, optionsSchema, type ScorerOptions } from './options.js';
import { type Reporter, SILENT } from './reporter.js';
import { DEFAULT_STEP_METHOD, DEFAULT_THRESHOLDS } from './reward/steps.js';
import { idsOf, type Sequence } from './text/sequence.js';
import { validate } from './validate.js';
import { VERSION } from './version.js';

const NOT_COHERENT =
  'this model was not trained to be coherent, so only its final reward is meaningful; ' +
  'train it with "tcrm train", or pass --assume-coherent if it is a TCRM';

/** How long tokenising may hold the event loop before other requests get a turn. */
const TIME_SLICE_MS = 20;

export class Scorer {
  readonly #model: LoadedModel;
  readonly #options: Options;
  readonly #engine: Engine;
  readonly #vocabulary: Info['vocabulary'];

  private constructor(model: LoadedModel, options: Options) {
    this.#model = model;
    this.#options = options;
    this.#vocabulary = model.chat.tokenizer.vocabulary();
    this.#engine = new Engine((batch) => model.engine.run(batch), options);
  }

  /** `model` is a bundle, a checkpoint folder, a Hub id or an ONNX file. The default is bundled. */
  static open(model?: string, options?: ScorerOptions): Promise<Scorer>;
  /** @internal */
  static open(
    model: string | undefined,
    options: ScorerOptions,
    reporter: Reporter,
  ): Promise<Scorer>;
  static async open(
    model = BUNDLED_MODEL,
    given: ScorerOptions = {},
    reporter = SILENT,
  ): Promise<Scorer> {
    const options = validate(optionsSchema, given);
    return new Scorer(await loadModel(model, options, reporter), options);
  }

  async score(request: ScoreRequest): Promise<ScoreResponse> {
    return this.answer(scoreRequest.parse(request), scoreResult);
  }

  async trajectory(request: TrajectoryRequest): Promise<TrajectoryResponse> {
    const answer = await this.answer(trajectoryRequest.parse(request), trajectoryResult);
    return { ...answer, ...this.warning() };
  }

  async steps(request: StepsRequest): Promise<StepsResponse> {
    const parsed = stepsRequest.parse(request);
    const { separator, method = DEFAULT_STEP_METHOD } = parsed.options;
    const threshold = parsed.options.threshold ?? DEFAULT_THRESHOLDS[method];
    const answer = await this.answer(
      parsed,
      (scored) => stepsResult(scored, { separator, method, threshold }),
      (item, sequence) => checkSteps(item, sequence, separator),
    );
    return { ...answer, ...this.warning() };
  }

  async values(request: ValuesRequest): Promise<ValuesResponse> {
    const parsed = valuesRequest.parse(request);
    this.#requireCoherence('/values');
    return this.answer(
      parsed,
      (scored) => valuesResult(scored, parsed.options),
      (_, sequence) => checkUncut('/values', sequence),
    );
  }

  info(): Info {
    const { facts, chat, device } = this.#model;
    return {
      model: facts.name,
      fingerprint: facts.fingerprint,
      version: VERSION,
      architecture: facts.architecture,
      provider: device.provider,
      precision: facts.precision,
      coherent: facts.coherent,
      training: facts.training,
      vocabulary: structuredClone(this.#vocabulary),
      closing_token_ids: [...chat.settings.closing_ids],
      truncate: this.#options.truncate,
      limits: {
        max_length: facts.max_length,
        max_items: LIMITS.items,
        max_messages: LIMITS.messages,
        max_characters: LIMITS.characters,
        max_batch_tokens: this.#options.maxBatchTokens,
        max_queued_tokens: this.#options.maxQueuedTokens,
      },
    };
  }

  close(): Promise<void> {
    return this.#model.engine.close();
  }

  /** @internal The path of every route. `maxLength` may tighten the model's limit. */
  async answer<Result>(
    { items, options }: ParsedRequest<CommonOptions & { maxLength?: number | undefined }>,
    toResult: (scored: Scored) => Result,
    check?: (item: Item, sequence: Sequence) => void,
  ): Promise<{ model: string; results: Result[]; usage: { tokens: number } }> {
    const { facts, chat } = this.#model;
    if (options.partial) this.#requireCoherence('partial');
    const encoding: Encoding = {
      ...options,
      truncate: options.truncate ?? this.#options.truncate,
      maxLength: Math.min(facts.max_length, options.maxLength ?? Number.POSITIVE_INFINITY),
      vocabularySize: facts.vocabulary_size,
    };
    const sequences = await mapPolitely(items, ({ item, place }) =>
      at(place, () => {
        const sequence = encodeItem(item, chat, encoding);
        check?.(item, sequence);
        return sequence;
      }),
    );

    const ids = sequences.map((sequence) => Int32Array.from(idsOf(sequence)));
    const results = this.#engine.outputs(ids).map(async (pending, index) => {
      const { item, place } = items[index]!;
      const outputs = await pending.catch((error) => Promise.reject(locate(error, place)));
      return toResult({ item, sequence: sequences[index]!, outputs });
    });
    return {
      model: facts.name,
      results: await Promise.all(results),
      usage: { tokens: tokenCount(ids) },
    };
  }

  #requireCoherence(feature: string): void {
    if (this.#model.facts.coherent) return;
    throw new TcrmError(`${feature}: ${NOT_COHERENT}`, 'unsupported');
  }

  /** @internal */
  warning(): { warning?: string } {
    return this.#model.facts.coherent ? {} : { warning: NOT_COHERENT };
  }
}

async function mapPolitely<T, U>(values: readonly T[], transform: (value: T) => U): Promise<U[]> {
  const results: U[] = [];
  let deadline = performance.now() + TIME_SLICE_MS;
  for (const value of values) {
    if (performance.now() > deadline) {
      await setImmediate();
      deadline = performance.now() + TIME_SLICE_MS;
    }
    results.push(transform(value));
  }
  return results;
}
