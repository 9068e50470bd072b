/** Where training starts: a reward model, a language model, or a config for a fresh model. */
import { dirname, join } from 'node:path';
import type { Pair } from '../data/pairs.js';
import { at, TcrmError } from '../errors.js';
import { isFile, type JsonObject, jsonObject, readJson } from '../files.js';
import type { Parameter } from '../model/architectures/architecture.js';
import { architectureOf } from '../model/architectures/index.js';
import { findTensors, openCheckpoint } from '../model/checkpoint.js';
import { type Network, parametersOf, SCORE_HEAD } from '../model/network.js';
import { readTensor, type Tensor } from '../model/safetensors.js';
import type { Source } from '../model/source.js';
import {
  readTokenizerFiles,
  TOKENIZER_FILE,
  type TokenizerFiles,
} from '../model/tokenizer-files.js';
import { elementCount } from '../onnx/graph.js';
import { Random } from '../random.js';
import { learnTokenizer } from './bpe.js';

export interface Base {
  kind: 'a reward model' | 'a language model with a new head' | 'a fresh model';
  config: JsonObject;
  network: Network;
  tokenizer: TokenizerFiles;
  weight(parameter: Parameter): Promise<Tensor>;
}

/** `pairs` teach a tokenizer to a fresh model that has none beside its config. */
export async function openBase(
  source: Source,
  pairs: readonly Pair[],
  seed: number,
): Promise<Base> {
  if (source.kind === 'checkpoint') return pretrained(source.path);
  if (source.kind === 'config') return fresh(source.path, pairs, seed);
  throw new TcrmError(`${source.path} is an exported model; train from its checkpoint instead`);
}

async function pretrained(folder: string): Promise<Base> {
  const checkpoint = await openCheckpoint(folder);
  const { config, architecture, head } = checkpoint;
  const network = { architecture, head: head ?? SCORE_HEAD };
  const saved = parametersOf(network).filter(({ role }) => head || role !== 'head');
  const entries = findTensors(checkpoint, saved);
  return {
    kind: head ? 'a reward model' : 'a language model with a new head',
    config,
    network,
    tokenizer: readTokenizerFiles(folder),
    async weight(parameter) {
      const entry = entries.get(parameter.name);
      return entry ? readTensor(entry) : initialWeight(parameter, 0, 0);
    },
  };
}

function fresh(path: string, pairs: readonly Pair[], seed: number): Base {
  const given = readJson(path, jsonObject);
  const architecture = at(path, () => architectureOf(given));
  const hasTokenizer = isFile(join(dirname(path), TOKENIZER_FILE));
  const texts = pairs.flatMap(({ prompt, chosen, rejected }) => [
    // The plain template's labels, so that each becomes one token.
    'User\nAssistant',
    ...prompt.map(({ content }) => content),
    chosen,
    rejected,
  ]);
  return {
    kind: 'a fresh model',
    config: hasTokenizer ? given : { ...given, bos_token_id: null, eos_token_id: 0 },
    network: { architecture, head: SCORE_HEAD },
    tokenizer: hasTokenizer
      ? readTokenizerFiles(dirname(path))
      : at(path, () => learnTokenizer(texts, architecture.vocabularySize)),
    weight: async (parameter) => initialWeight(parameter, architecture.initializerRange, seed),
  };
}

/** A new head is zero, so that training starts from a flat curve, which is coherent. */
function initialWeight({ name, shape, role }: Parameter, deviation: number, seed: number): Tensor {
  const values = new Float32Array(elementCount(shape)).fill(role === 'gain' ? 1 : 0);
  const random = new Random(seed, name);
  return {
    shape,
    values: role === 'matrix' ? values.map(() => deviation * random.normal()) : values,
  };
}
