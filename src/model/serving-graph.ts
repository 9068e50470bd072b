/** The ONNX files that serve a checkpoint. */
import { open, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { TcrmError } from '../errors.js';
import { bytesOf } from '../files.js';
import { stored, type Value } from '../onnx/graph.js';
import { type EncodedModel, EXTERNAL_DATA_FILE, encodeModel } from '../onnx/writer.js';
import type { Reporter } from '../reporter.js';
import type { Parameter } from './architectures/architecture.js';
import { fusedAttention } from './attention.js';
import { MAX_FLOAT16, toFloat16 } from './float16.js';
import type { Manifest, Precision } from './manifest.js';
import { forward, type Network } from './network.js';
import { readChunks, type TensorEntry } from './safetensors.js';

/** The providers need different attention kernels. Both graphs read one file of weights. */
export const GRAPH_FILES: Manifest['graphs'] = { cpu: 'model.onnx', cuda: 'model.cuda.onnx' };

export type ServingGraphs = Record<keyof typeof GRAPH_FILES, EncodedModel>;

export function servingGraphs(network: Network, precision: Precision): ServingGraphs {
  // Norms and the head stay in fp32, with the residual stream, which overflows fp16 in some models.
  const parameter = ({ name, shape, role }: Parameter): Value => {
    const halved = precision === 'fp16' && (role === 'matrix' || role === 'bias');
    return stored(name, halved ? 'float16' : 'float32', shape);
  };
  const encode = (provider: keyof ServingGraphs): EncodedModel =>
    encodeModel('tcrm', { outputs: forward(network, parameter, fusedAttention(provider)) });
  return { cpu: encode('cpu'), cuda: encode('cuda') };
}

export async function writeGraphs(
  folder: string,
  graphs: ServingGraphs,
  tensors: ReadonlyMap<string, TensorEntry>,
  reporter: Reporter,
): Promise<void> {
  await writeFile(join(folder, GRAPH_FILES.cpu), graphs.cpu.bytes);
  await writeFile(join(folder, GRAPH_FILES.cuda), graphs.cuda.bytes);

  const { placements } = graphs.cpu;
  const total = placements.at(-1)!.offset + placements.at(-1)!.length;
  const file = await open(join(folder, EXTERNAL_DATA_FILE), 'w');
  try {
    let written = 0;
    for (const { tensor, offset } of placements) {
      await file.appendFile(new Uint8Array(offset - written));
      written = offset;
      for await (const values of readChunks(tensors.get(tensor.name)!)) {
        const halved = tensor.type === 'float16';
        checkRange(tensor.name, values, halved ? MAX_FLOAT16 : Number.MAX_VALUE);
        const bytes = bytesOf(halved ? toFloat16(values) : values);
        await file.appendFile(bytes);
        written += bytes.length;
        reporter.progress('Exporting', written, total);
      }
    }
  } finally {
    await file.close();
  }
}

function checkRange(name: string, values: Float32Array, limit: number): void {
  for (let i = 0; i < values.length; i++) {
    const value = values[i]!;
    if (Math.abs(value) <= limit) continue;
    const advice = Number.isFinite(value)
      ? 'which fp16 cannot hold; use --precision fp32'
      : 'so the checkpoint is broken; use an earlier one';
    throw new TcrmError(`tensor ${name} contains ${value}, ${advice}`);
  }
}
