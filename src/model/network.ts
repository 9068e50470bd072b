/** A body and a scalar head: one output for each row. */
import { input, type Value } from '../onnx/graph.js';
import { gemm, reshape } from '../onnx/ops.js';
import type { Architecture, Attention, Parameter } from './architectures/architecture.js';
import { plainAttention } from './attention.js';

export interface Head {
  name: string;
  hasBias: boolean;
}

export interface Network {
  architecture: Architecture;
  head: Head;
}

/** The head of a sequence classifier. */
export const SCORE_HEAD: Head = { name: 'score', hasBias: false };

const tokens = input('tokens', 'int32', ['rows']);
const positions = input('positions', 'int32', ['rows']);

export function forward(
  { architecture, head }: Network,
  parameter: (parameter: Parameter) => Value,
  attend: Attention,
): Value {
  const hidden = architecture.body(tokens, positions, { parameter, attend });
  const weight = (name: string, ...shape: number[]): Value =>
    parameter({ name: `${head.name}.${name}`, role: 'head', shape });
  const matrix = weight('weight', 1, architecture.width);
  const bias = head.hasBias ? weight('bias', 1) : undefined;
  return reshape(gemm(hidden, matrix, { transB: true, bias }), ['rows']);
}

export function parametersOf(network: Network): Parameter[] {
  const parameters: Parameter[] = [];
  const record = (parameter: Parameter): Value => {
    parameters.push(parameter);
    return input(parameter.name, 'float32', parameter.shape);
  };
  forward(network, record, plainAttention);
  return parameters;
}
