/** A Hugging Face checkpoint in, a bundle out. */
import { statSync } from 'node:fs';
import { rename, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { CPU } from './engine/device.js';
import { EngineProcess } from './engine/process.js';
import { recordReference } from './engine/reference.js';
import { at, isSystemError, TcrmError } from './errors.js';
import { buildAtomically, isFolder, isVacant, sha256, withDraft } from './files.js';
import { lengthLimit } from './model/architectures/index.js';
import { bundleFiles, isBundle, sealBundle } from './model/bundle.js';
import {
  type Checkpoint,
  type CloseOn,
  calibrationOf,
  findWeights,
  openCheckpoint,
  rewardNetwork,
} from './model/checkpoint.js';
import type { Manifest, Precision } from './model/manifest.js';
import { parametersOf } from './model/network.js';
import {
  GRAPH_FILES,
  type ServingGraphs,
  servingGraphs,
  writeGraphs,
} from './model/serving-graph.js';
import type { Source } from './model/source.js';
import {
  readTokenizerFiles,
  type TokenizerFiles,
  writeTokenizerFiles,
} from './model/tokenizer-files.js';
import type { Weight } from './model/weights.js';
import type { Reporter } from './reporter.js';
import { Chat } from './text/chat.js';
import { sampleInputs } from './text/samples.js';

export interface ExportOptions {
  precision: Precision;
  assumeCoherent?: boolean | undefined;
  closeOn?: CloseOn | undefined;
}

/** Everything about a bundle that is known before a weight is read. */
interface Plan {
  source: Source;
  manifest: Omit<Manifest, 'reference' | 'files'>;
  graphs: ServingGraphs;
  weights: Map<string, Weight>;
  /** Tells whether the files behind `weights` have changed. */
  stamp: unknown;
  tokenizer: TokenizerFiles;
  samples: number[][];
}

export async function planExport(
  source: Source,
  options: ExportOptions,
  reporter: Reporter,
): Promise<Plan> {
  if (source.kind !== 'checkpoint') {
    throw new TcrmError(
      `${source.path} is not a Hugging Face checkpoint; give a checkpoint's folder`,
    );
  }
  const checkpoint = await openCheckpoint(source);
  const { architecture, config, record } = checkpoint;
  const network = rewardNetwork(checkpoint);
  const weights = findWeights(checkpoint, parametersOf(network));
  const closeOn = options.closeOn ?? record?.close_on ?? 'template';
  const given = readTokenizerFiles(checkpoint.tokenizerFolder);
  const { chat, files } = at(source.path, () => Chat.derive(given, config, closeOn));

  const maxLength = lengthLimit(architecture);
  if (maxLength < architecture.maxLength) {
    reporter.note(
      `Inputs are limited to sliding_window = ${maxLength} tokens, where it has no effect.`,
    );
  }
  if (!given.chatTemplate)
    reporter.note('The model has no chat template, so the plain one is used.');
  const manifest: Plan['manifest'] = {
    format_version: 1,
    name: source.name,
    architecture: String(config.model_type),
    precision: options.precision,
    graphs: GRAPH_FILES,
    vocabulary_size: architecture.vocabularySize,
    max_length: maxLength,
    chat: chat.settings,
    coherent: Boolean(options.assumeCoherent || record?.coherent),
    training: record?.training ?? null,
    calibration: calibrationOf(record, closeOn),
  };
  const graphs = servingGraphs(network, options.precision);
  const samples = at(source.path, () => sampleInputs(chat, manifest));
  return {
    source,
    manifest,
    graphs,
    weights,
    stamp: stampOf(checkpoint),
    tokenizer: files,
    samples,
  };
}

function stampOf({ tensors, adapter }: Checkpoint): unknown {
  const factors = [...(adapter?.updates.values() ?? [])].map(({ a }) => a);
  const files = [...new Set([...tensors.values(), ...factors].map(({ path }) => path))].map(
    (path) => {
      const { size, mtimeMs, ctimeMs, ino } = statSync(path);
      return [size, mtimeMs, ctimeMs, ino];
    },
  );
  return [files, adapter?.config];
}

async function writeBundle(plan: Plan, folder: string, reporter: Reporter): Promise<void> {
  // The manifest holds the template.
  await writeTokenizerFiles(folder, { ...plan.tokenizer, chatTemplate: undefined });
  await writeGraphs(folder, plan.graphs, plan.weights, reporter);
  const engine = new EngineProcess({
    path: join(folder, GRAPH_FILES.cpu),
    device: CPU,
    frugal: true,
  });
  const reference = await recordReference(engine.run, plan.samples).finally(() => engine.kill());
  await sealBundle(folder, { ...plan.manifest, reference });
}

/** `replace` lets an earlier bundle go, once the new one is whole. Nothing else is ever replaced. */
export async function exportTo(
  plan: Plan,
  out: string,
  replace: boolean,
  reporter: Reporter,
): Promise<void> {
  const old = isVacant(out) ? [] : bundleFiles(out);
  if (!old || (old.length > 0 && !replace)) {
    const advice = old ? 'pass --force to replace that bundle, or ' : '';
    throw new TcrmError(`${out} is not empty; ${advice}choose another --out`);
  }
  // Built inside `out`, which may be a mounted volume that nothing can be renamed onto.
  const isNew = !isFolder(out);
  await withDraft(out, async (draft) => {
    await writeBundle(plan, draft, reporter);
    for (const name of old) await rm(join(out, name), { force: true });
    for (const name of bundleFiles(draft)!.reverse())
      await rename(join(draft, name), join(out, name));
  }).catch(async (error) => {
    // This removes only an empty folder.
    if (isNew) await rmdir(out).catch(() => {});
    throw error;
  });
}

/**
 * Returns the bundle's folder. Whatever could change the bundle is part of that folder's name, so it
 * leaves the calibration out, which would cost a new export.
 */
export async function exportToCache(
  given: Plan,
  cache: string,
  reporter: Reporter,
): Promise<string> {
  const plan = { ...given, manifest: { ...given.manifest, calibration: undefined } };
  const { source, manifest, graphs, tokenizer, stamp } = plan;
  const inputs = [manifest, tokenizer, stamp, sha256(graphs.cpu.bytes), sha256(graphs.cuda.bytes)];
  const folder = join(cache, sha256(JSON.stringify(inputs)).slice(0, 24));
  if (isBundle(folder)) return folder;

  reporter.note(`Exporting ${source.name} (${manifest.precision}) to ${folder}`);
  try {
    await buildAtomically(folder, (draft) => writeBundle(plan, draft, reporter));
  } catch (error) {
    // Another server may have finished the same export first.
    if (isBundle(folder)) return folder;
    if (!isSystemError(error)) throw error;
    throw new TcrmError(
      `the export failed (${error.message}); free some space, or change --cache-dir`,
    );
  }
  return folder;
}
