/** The three graphs that training runs. Weights are inputs, since a run cannot change its own. */
import { join } from 'node:path';
import { writeAtomically } from '../files.js';
import { plainAttention } from '../model/attention.js';
import { forward, type Network, parametersOf } from '../model/network.js';
import { gradients } from '../onnx/gradients.js';
import { input, type Value } from '../onnx/graph.js';
import { encodeModel } from '../onnx/writer.js';
import { adamwGraph, gradientName } from './adamw.js';
import { tcrmLoss } from './loss.js';
import type { Settings } from './settings.js';

export interface Artifacts {
  training: string;
  eval: string;
  optimizer: string;
}

/** Returns the path of each graph. */
export async function writeArtifacts(
  folder: string,
  network: Network,
  settings: Settings,
): Promise<Artifacts> {
  const parameters = parametersOf(network);
  const weights = new Map(
    parameters.map(({ name, shape }) => [name, input(name, 'float32', shape)]),
  );
  const outputs = forward(network, ({ name }) => weights.get(name)!, plainAttention);
  const losses = tcrmLoss(outputs, settings);
  const derivatives = gradients(losses.loss, [...weights.values()]).map(
    (gradient, index) => [gradientName(parameters[index]!.name), gradient] as const,
  );

  const write = async (name: keyof Artifacts, graph: Record<string, Value>): Promise<string> => {
    const path = join(folder, `${name}_model.onnx`);
    await writeAtomically(path, encodeModel(name, graph).bytes);
    return path;
  };
  return {
    training: await write('training', { ...losses, ...Object.fromEntries(derivatives) }),
    eval: await write('eval', losses),
    optimizer: await write('optimizer', adamwGraph(parameters, settings)),
  };
}
