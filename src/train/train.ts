/** One training run, from data files to a checkpoint. */
import { createHash } from 'node:crypto';
import { basename, dirname, join, resolve } from 'node:path';
import { Dropped, type ReadOptions } from '../data/entries.js';
import { readPairs } from '../data/pairs.js';
import { chooseDevice, deviceName } from '../engine/device.js';
import { TcrmError } from '../errors.js';
import { isFolder, isVacant, type JsonObject, sha256, visibleEntries } from '../files.js';
import { lengthLimit } from '../model/architectures/index.js';
import { writeCheckpoint } from '../model/checkpoint.js';
import { parametersOf } from '../model/network.js';
import { findModel } from '../model/source.js';
import type { Reporter } from '../reporter.js';
import { Chat } from '../text/chat.js';
import { momentNames } from './adamw.js';
import { writeArtifacts } from './artifacts.js';
import { type Base, openBase } from './base.js';
import { type Example, encodePairs, splitPairs } from './examples.js';
import { runSteps } from './loop.js';
import { RunFolder } from './run-folder.js';
import { LEARNING_RATES, type Settings } from './settings.js';
import { type State, Trainer } from './trainer.js';

export interface TrainOptions extends ReadOptions {
  base: string;
  revision?: string | undefined;
  data: string[];
  out: string;
  resume: boolean;
  device: string;
  threads?: number | undefined;
  evalEvery: number;
  saveEvery: number;
  settings: Settings;
}

/** Returns the summary that it stores with the model. */
export async function train(options: TrainOptions, reporter: Reporter): Promise<JsonObject> {
  const { out, evalEvery, saveEvery } = options;
  const folder = new RunFolder(out);
  checkDestination(options, folder);
  const { device, reason } = await chooseDevice(options.device);
  const { source, base, chat, files, dropped, ...examples } = await prepare(options, reporter);

  const isFresh = base.kind === 'a fresh model';
  const learning_rate =
    options.settings.learning_rate ?? LEARNING_RATES[isFresh ? 'fresh' : 'pretrained'];
  const settings = { ...options.settings, learning_rate };
  const stepsPerEpoch = Math.ceil(examples.train.length / settings.batch_size);
  const totalSteps = settings.max_steps ?? settings.epochs * stepsPerEpoch;
  const identity = {
    ...settings,
    // It changes only the rounding, and lowering it is the remedy for running out of memory.
    max_batch_tokens: undefined,
    total_steps: totalSteps,
    base_config: sha256(JSON.stringify(base.config)),
    data: fingerprint([...examples.train, ...examples.heldOut]),
  };

  const resumes = folder.hasCheckpoint;
  const start = resumes
    ? await folder.restore(identity)
    : { state: await initialState(base), step: 0 };
  if (!resumes) await folder.save(start.state, 0, identity);
  const artifacts = await writeArtifacts(folder.path, base.network, settings);
  const sessionOptions = { device, threads: options.threads };
  const trainer = await Trainer.open(artifacts, start.state, settings, sessionOptions);
  start.state.clear();
  reporter.note(
    `Training ${base.kind} on ${deviceName(device)} (${reason}): ` +
      `${totalSteps} steps${resumes ? `, ${start.step} of them done` : ''}.`,
  );

  try {
    const run = { ...examples, settings, totalSteps, folder, identity, evalEvery, saveEvery };
    const heldOut = await runSteps(trainer, run, start.step, reporter);
    const training = {
      objective: 'tcrm',
      base: source.name,
      data: options.data.map((path) => join(basename(dirname(resolve(path))), basename(path))),
      pairs: { train: examples.train.length, held_out: examples.heldOut.length, dropped },
      steps: totalSteps,
      settings,
      held_out: heldOut ?? null,
    };
    const coherent = settings.smoothness > 0 || settings.lookahead > 0;
    await writeCheckpoint(out, {
      config: withoutClashingPad(base.config, chat),
      network: base.network,
      weights: trainer.state,
      tokenizer: files,
      record: { format_version: 1, coherent, close_on: chat.settings.close_on, training },
    });
    return training;
  } finally {
    await trainer.close();
  }
}

function checkDestination({ out, resume }: TrainOptions, folder: RunFolder): void {
  if (isVacant(out) || (resume && folder.hasCheckpoint)) return;
  // A run that was stopped before its first save left nothing worth keeping.
  const isStillborn =
    isFolder(folder.path) && visibleEntries(out).length === 1 && !folder.hasCheckpoint;
  if (resume && isStillborn) return;
  const advice = folder.hasCheckpoint ? 'pass --resume to continue that run, or ' : '';
  throw new TcrmError(`${out} is not empty; ${advice}choose another --out`);
}

async function prepare({ settings, ...options }: TrainOptions, reporter: Reporter) {
  const dropped = new Dropped();
  const pairs = splitPairs(
    await readPairs(options.data, dropped, options),
    settings.holdout,
    settings.seed,
  );
  const source = await findModel(options.base, options.revision, reporter);
  const base = await openBase(source, pairs.train, settings.seed);
  const { chat, files } = Chat.derive(base.tokenizer, base.config, 'end-of-turn');

  const { architecture } = base.network;
  const limit = lengthLimit(architecture);
  const maxLength = settings.max_length ?? limit;
  if (maxLength > limit) throw new TcrmError(`--max-length exceeds the model's limit of ${limit}`);
  const encoding = {
    maxLength,
    side: settings.truncate,
    vocabularySize: architecture.vocabularySize,
  };
  const train = encodePairs(pairs.train, chat, encoding, dropped);
  const heldOut = encodePairs(pairs.heldOut, chat, encoding, dropped);

  reporter.note(`Pairs: ${train.length} to train on, ${heldOut.length} held out.`);
  for (const note of dropped.notes) reporter.note(note);
  if (train.length === 0) throw new TcrmError('no pair is left to train on; check --data');
  return { source, base, chat, files, train, heldOut, dropped: dropped.counts };
}

export async function initialState(base: Base): Promise<State> {
  const state: State = new Map();
  for (const parameter of parametersOf(base.network)) {
    const { shape, values } = await base.weight(parameter);
    state.set(parameter.name, { shape, values });
    for (const name of momentNames(parameter.name)) {
      state.set(name, { shape, values: new Float32Array(values.length) });
    }
  }
  return state;
}

function fingerprint(examples: readonly Example[]): string {
  const hash = createHash('sha256');
  for (const { chosen, rejected } of examples) {
    for (const { ids, promptLength } of [chosen, rejected]) {
      hash.update(Int32Array.of(ids.length, promptLength)).update(ids);
    }
  }
  return hash.digest('hex');
}

/** transformers reads the last token that is not padding, and so would skip the one we trained. */
function withoutClashingPad(config: JsonObject, chat: Chat): JsonObject {
  const clashes = config.pad_token_id === chat.settings.closing_ids.at(-1);
  return clashes ? { ...config, pad_token_id: null } : config;
}
