/** The ONNX files that serve a checkpoint. */
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { stored, type Value } from '../onnx/graph.js';
import { type EncodedModel, EXTERNAL_DATA_FILE, encodeModel } from '../onnx/writer.js';
import type { Reporter } from '../reporter.js';
import { type Backend, type Parameter, plainBackend } from './architectures/architecture.js';
import { fusedAttention } from './attention.js';
import type { Manifest, Precision } from './manifest.js';
import { type Weight, writeDataFile } from './weights.js';

/** The providers need different attention kernels. Both graphs read one file of weights. */
export const GRAPH_FILES: Manifest['graphs'] = { cpu: 'model.onnx', cuda: 'model.cuda.onnx' };

export type ServingGraphs = Record<keyof typeof GRAPH_FILES, EncodedModel>;

/** Describes what a graph gives for each token. */
export type Build = (backend: Backend) => Value;

export function servingGraphs(build: Build, precision: Precision): ServingGraphs {
  const values = new Map<string, Value>();
  // Norms and the head stay in fp32, with the residual stream, which overflows fp16 in some models.
  const parameter = ({ name, shape, role }: Parameter): Value => {
    const halved = precision === 'fp16' && (role === 'matrix' || role === 'bias');
    if (!values.has(name)) values.set(name, stored(name, halved ? 'float16' : 'float32', shape));
    return values.get(name)!;
  };
  const encode = (provider: keyof ServingGraphs): EncodedModel =>
    encodeModel('tcrm', { outputs: build(plainBackend(parameter, fusedAttention(provider))) });
  return { cpu: encode('cpu'), cuda: encode('cuda') };
}

export async function writeGraphs(
  folder: string,
  graphs: ServingGraphs,
  weights: ReadonlyMap<string, Weight>,
  reporter: Reporter,
): Promise<void> {
  await writeFile(join(folder, GRAPH_FILES.cpu), graphs.cpu.bytes);
  await writeFile(join(folder, GRAPH_FILES.cuda), graphs.cuda.bytes);
  await writeDataFile(
    join(folder, EXTERNAL_DATA_FILE),
    graphs.cpu.placements,
    weights,
    (done, total) => reporter.progress('Exporting', done, total),
  );
}
