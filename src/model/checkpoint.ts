/** A Hugging Face checkpoint folder, read and written. */
import { join } from 'node:path';
import { z } from 'zod';
import { at, TcrmError } from '../errors.js';
import {
  formatJson,
  isFile,
  type JsonObject,
  jsonObject,
  readJson,
  writeAtomically,
} from '../files.js';
import { type Adapter, checkFits, merged, openAdapter, unmergeable } from './adapter.js';
import { type Architecture, type Parameter, unsupported } from './architectures/architecture.js';
import { architectureOf } from './architectures/index.js';
import { calibrationSchema } from './calibration.js';
import { confine } from './confine.js';
import { formatVersion } from './format-version.js';
import { type Head, type Network, parametersOf, SCORE_HEAD } from './network.js';
import {
  openSafetensors,
  readChunks,
  type Tensor,
  type TensorEntry,
  writeSafetensors,
} from './safetensors.js';
import { TOKENIZER_FILE } from './tokenizer-files.js';
import type { Weight } from './weights.js';

export const CONFIG_FILE = 'config.json';
export const WEIGHTS_FILE = 'model.safetensors';
export const INDEX_FILE = 'model.safetensors.index.json';
export const RECORD_FILE = 'tcrm.json';

export const CLOSINGS = ['template', 'end-of-turn'] as const;
export type CloseOn = (typeof CLOSINGS)[number];

/** What transformers' files cannot say about a model that we trained. */
const recordSchema = z.object({
  format_version: formatVersion(1),
  coherent: z.boolean(),
  close_on: z.enum(CLOSINGS),
  training: jsonObject.nullable(),
  calibration: calibrationSchema.optional(),
  /** Set when the model is a policy whose log-ratio to `reference` is the reward. */
  implicit: z
    .object({
      beta: z.number().positive(),
      reference: z.object({ model: z.string(), revision: z.string().nullable() }).nullable(),
    })
    .optional(),
});
export type TrainingRecord = z.output<typeof recordSchema>;

const indexSchema = z.object({
  weight_map: z.record(z.string(), z.string().regex(/^[^/\\]+$/, 'expected a plain file name')),
});

export interface Location {
  path: string;
  base?: Location | undefined;
}

export interface Checkpoint {
  folder: string;
  tokenizerFolder: string;
  config: JsonObject;
  architecture: Architecture;
  /** Absent in a language model. */
  head: Head | undefined;
  tensors: Map<string, TensorEntry>;
  adapter: Adapter | undefined;
  record: TrainingRecord | undefined;
}

/** Saved tensors that play no part in a reward. */
const UNUSED = /^lm_head\.|\.attn\.(masked_)?bias$|\.rotary_emb\.inv_freq$/;

/** With `base`, `folder` holds an adapter of that checkpoint. */
export async function openCheckpoint({ path: folder, base }: Location): Promise<Checkpoint> {
  const home = base?.path ?? folder;
  const configPath = join(home, CONFIG_FILE);
  const config = readJson(configPath, jsonObject);
  const { prefix, embeddings } = at(configPath, () => architectureOf(config));

  const tensors = new Map<string, TensorEntry>();
  const files = weightFiles(home);
  confine(home, files);
  for (const file of files) {
    const { entries } = await openSafetensors(join(home, file));
    for (const entry of entries) tensors.set(entry.name, entry);
  }
  const adapter = base && (await openAdapter(folder));
  for (const [name, entry] of adapter?.replacements ?? []) {
    tensors.delete(name.replace(prefix, ''));
    tensors.set(name, entry);
    // PEFT saves the embeddings when a token was added, often for padding.
    if (name === embeddings.name) config.vocab_size = entry.shape[0];
  }

  const architecture = at(configPath, () => architectureOf(config));
  const head = at(folder, () => headOf(config, architecture, tensors));
  const tokenizerFolder = isFile(join(folder, TOKENIZER_FILE)) ? folder : home;
  return {
    folder,
    tokenizerFolder,
    config,
    architecture,
    head,
    tensors,
    adapter,
    record: readRecord(folder),
  };
}

/** Thresholds hold only where they were chosen: another closing moves the last step's reward. */
export const calibrationOf = (record: TrainingRecord | undefined, closeOn: CloseOn) =>
  record?.close_on === closeOn ? record.calibration : undefined;

export function readRecord(folder: string): TrainingRecord | undefined {
  const path = join(folder, RECORD_FILE);
  return isFile(path) ? readJson(path, recordSchema) : undefined;
}

function weightFiles(folder: string): string[] {
  if (isFile(join(folder, WEIGHTS_FILE))) return [WEIGHTS_FILE];
  if (isFile(join(folder, INDEX_FILE))) return shardsOf(join(folder, INDEX_FILE));
  throw new TcrmError(
    `${folder} has no ${WEIGHTS_FILE}; load the model in transformers and call save_pretrained`,
  );
}

export function shardsOf(indexPath: string): string[] {
  return [...new Set(Object.values(readJson(indexPath, indexSchema).weight_map))];
}

function headOf(
  config: JsonObject,
  { className, tokenHead }: Architecture,
  tensors: ReadonlyMap<string, TensorEntry>,
): Head | undefined {
  const [declared] = [config.architectures ?? []].flat().map(String);
  // FSDP renames the class of the model that it wraps.
  const task = declared?.replace(new RegExp(`^(FSDP)?${className}`), '');
  if (task && !/^(For(Sequence|Token)Classification|ForCausalLM|LMHeadModel|Model)$/.test(task)) {
    throw unsupported('architectures', declared, 'its code may differ from the standard classes');
  }

  const name = [SCORE_HEAD.name, tokenHead].find((head) => tensors.has(`${head}.weight`));
  if (!name) {
    if (!task?.endsWith('Classification')) return undefined;
    const expected = task === 'ForTokenClassification' ? tokenHead : SCORE_HEAD.name;
    throw new TcrmError(`the head ${expected}.weight is missing; save the model again with it`);
  }
  const [labels] = tensors.get(`${name}.weight`)!.shape;
  if (labels !== 1) {
    throw new TcrmError(
      `the head ${name}.weight has ${labels} labels; a reward model has one (num_labels=1)`,
      'unsupported',
    );
  }
  return { name, hasBias: tensors.has(`${name}.bias`) };
}

/** The values of each parameter, with the adapter's updates merged in. */
export function findWeights(
  checkpoint: Checkpoint,
  parameters: readonly Parameter[],
): Map<string, Weight> {
  const { folder, adapter } = checkpoint;
  const tensors = findTensors(checkpoint, parameters);
  const stray = [...(adapter?.updates.keys() ?? [])].find((name) => !tensors.has(name));
  if (stray) throw unmergeable(`${folder}: the adapter updates ${stray}, which has no place here`);

  const weightOf = (parameter: Parameter): Weight => {
    const saved: Weight = () => readChunks(tensors.get(parameter.name)!);
    const update = adapter?.updates.get(parameter.name);
    if (!update) return saved;
    at(folder, () => checkFits(update, parameter));
    return merged(saved, update, parameter);
  };
  return new Map(parameters.map((parameter) => [parameter.name, weightOf(parameter)]));
}

/** The tensor behind each parameter. A tensor too few or too many means another model. */
function findTensors(
  { folder, architecture, tensors }: Checkpoint,
  parameters: readonly Parameter[],
): Map<string, TensorEntry> {
  const found = new Map<string, TensorEntry>();
  for (const { name, shape } of parameters) {
    // A body saved by itself has no prefix.
    const entry = tensors.get(name) ?? tensors.get(name.replace(architecture.prefix, ''));
    if (!entry) throw new TcrmError(`${folder}: tensor ${name} is missing; save the model again`);
    if (String(entry.shape) !== String(shape)) {
      throw new TcrmError(
        `${folder}: tensor ${name} has shape [${entry.shape}], but ${CONFIG_FILE} implies [${shape}]`,
      );
    }
    found.set(name, entry);
  }
  const used = new Set(found.values());
  const extra = [...tensors.values()].find((entry) => !used.has(entry) && !UNUSED.test(entry.name));
  if (extra) {
    throw new TcrmError(
      `${folder}: tensor ${extra.name} has no place in the model that ${CONFIG_FILE} describes; ` +
        'correct the config, or export the model to ONNX with another tool and serve that file',
      'unsupported',
    );
  }
  return found;
}

export const writeRecord = (folder: string, record: TrainingRecord): Promise<void> =>
  writeAtomically(join(folder, RECORD_FILE), formatJson(record));

/** Whether transformers has this head in its token classifier only. */
export const isTokenHead = ({ name, hasBias }: Head): boolean =>
  hasBias || name !== SCORE_HEAD.name;

/** Writes the config last, because it makes the folder a model. */
export async function writeCheckpoint(
  folder: string,
  given: JsonObject,
  { architecture, head }: Network,
  tensors: ReadonlyMap<string, Tensor>,
): Promise<void> {
  const task = head
    ? `For${isTokenHead(head) ? 'Token' : 'Sequence'}Classification`
    : architecture.languageTask;
  const { torch_dtype, num_labels, ...inherited } = given;
  const config = {
    ...inherited,
    architectures: [architecture.className + task],
    ...(head && { id2label: { 0: 'reward' }, label2id: { reward: 0 } }),
    dtype: 'float32',
  };
  // A language head that only helped to train a reward model is left out.
  const weights = parametersOf({ architecture, head, predictsTokens: !head }).map(
    ({ name }) => [name, tensors.get(name)!] as const,
  );
  await writeSafetensors(join(folder, WEIGHTS_FILE), new Map(weights), { format: 'pt' });
  await writeAtomically(join(folder, CONFIG_FILE), formatJson(config));
}
