// A node with no CUDA kernel silently runs on the CPU, with a copy each way.
import { join } from 'node:path';
import t from 'tap';
import { architectureOf } from '../../dist/model/architectures/index.js';
import { SCORE_HEAD } from '../../dist/model/network.js';
import { servingGraphs } from '../../dist/model/serving-graph.js';
import { writeArtifacts } from '../../dist/train/artifacts.js';
import { settingsSchema } from '../../dist/train/settings.js';
import { decodeOnnx, readOnnx } from '../helpers/graphs.js';
import { CONFIGS, FAMILIES, QWEN3_06B, scratch } from '../helpers/models.js';
import { readTable } from '../helpers/tables.js';

const { opsets, kernels } = readTable('cuda-kernels');
const TYPES = { 1: 'float', 6: 'int32', 7: 'int64', 10: 'float16' };

/** Each node as "operator type", by the type of its first input as ONNX's rules propagate it. */
function typedNodes({ graph }) {
  const types = new Map([
    ...graph.input.map(({ name, type }) => [name, type.value.value.elemType]),
    ...graph.initializer.map(({ name, dataType }) => [name, dataType]),
  ]);
  return graph.node.map(({ domain, opType, input, output, attribute }) => {
    const given = types.get(input[0]);
    const result = { Cast: Number(attribute[0]?.i), Shape: 7, ConstantOfShape: 1 }[opType] ?? given;
    for (const name of output) types.set(name, result);
    return [domain ? `${domain}:${opType}` : opType, TYPES[given]];
  });
}

const withoutKernel = (model) =>
  typedNodes(model).filter(([op, type]) => !kernels[op]?.includes(type));
const networkOf = (config) => ({ architecture: architectureOf(config), head: SCORE_HEAD });

for (const family of FAMILIES) {
  t.test(`every node of ${family} has a CUDA kernel`, async (t) => {
    const network = networkOf(CONFIGS[family]);
    const graphs = ['fp16', 'fp32'].map((precision) => servingGraphs(network, precision));
    const artifacts = await writeArtifacts(join(scratch(), 'a'), network, settingsSchema.parse({}));
    for (const model of [
      ...graphs.map(({ cuda }) => decodeOnnx(cuda.bytes)),
      ...Object.values(artifacts).map(readOnnx),
    ]) {
      t.same(
        Object.fromEntries(
          model.opsetImport.map(({ domain, version }) => [domain, Number(version)]),
        ),
        opsets,
      );
      t.same(withoutKernel(model), [], model.graph.name);
    }
    for (const { cpu, cuda } of graphs)
      t.same(cuda.placements, cpu.placements, 'both graphs read one file');
  });
}

t.test("the CPU's fp32 graph would not pass", async (t) => {
  const { cpu } = servingGraphs(networkOf(CONFIGS.qwen3), 'fp32');
  t.same(withoutKernel(decodeOnnx(cpu.bytes))[0], ['com.microsoft:GroupQueryAttention', 'float']);
});

t.test(
  'in fp16, products and attention are halved; sums, norms and the head are not',
  async (t) => {
    const nodes = typedNodes(decodeOnnx(servingGraphs(networkOf(QWEN3_06B), 'fp16').cuda.bytes));
    const count = (op, type) => nodes.filter((node) => String(node) === String([op, type])).length;
    t.equal(count('Gemm', 'float16'), 28 * 7);
    t.equal(count('com.microsoft:GroupQueryAttention', 'float16'), 28);
    t.equal(count('Gemm', 'float'), 1);
    t.equal(count('Add', 'float'), 28 * 2);
    t.equal(count('SimplifiedLayerNormalization', 'float'), 28 * 4 + 1);
  },
);
