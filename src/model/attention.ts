/**
 * Causal attention over rows. Rows are laid out as right-padded sequences only here: padding then
 * lies in every real token's future, so no mask is needed and CUDA can use flash attention.
 */
import { apply, applyMany, constant, input, type Value } from '../onnx/graph.js';
import {
  aboveDiagonal,
  add,
  cast,
  concat,
  expand,
  gather,
  matmul,
  mul,
  reshape,
  shapeOf,
  softmax,
  transpose,
} from '../onnx/ops.js';
import type { Attention, Heads } from './architectures/architecture.js';

/** The row in each slot of the padded layout. */
const layout = input('layout', 'int32', ['batch', 'width']);
/** For each row, one slot that holds it. */
const slots = input('slots', 'int32', ['rows']);
const lastColumns = input('last_columns', 'int32', ['batch']);
const width = input('width', 'int32', []);

/** Makes attention on [batch, width, channels] work on [rows, channels]. */
function overRows(attend: Attention): Attention {
  return (query, key, value, heads) => {
    const pad = (x: Value): Value => gather(cast(x, value.type), layout);
    const mixed = attend(pad(query), pad(key), pad(value), heads);
    return gather(reshape(mixed, ['slots', heads.heads * heads.size]), slots);
  };
}

/** The fused kernel that `provider` has for these heads. */
export function fusedAttention(provider: 'cpu' | 'cuda'): Attention {
  return overRows((query, key, value, heads) => {
    const hasKernel = provider === 'cpu' || value.type === 'float16';
    const attend = hasKernel && heads.size % 8 === 0 ? groupQueryAttention : multiHeadAttention;
    return attend(query, key, value, heads);
  });
}

/** Preferred: on the CPU, its memory is linear in the length. */
function groupQueryAttention(query: Value, key: Value, value: Value, heads: Heads): Value {
  const cache = { type: key.type, shape: ['batch', heads.keyHeads, 'width', heads.size] };
  return applyMany(
    'com.microsoft:GroupQueryAttention',
    [query, key, value, undefined, undefined, lastColumns, width],
    [query, cache, cache],
    { num_heads: heads.heads, kv_num_heads: heads.keyHeads, scale: { float: heads.scale } },
  )[0]!;
}

function multiHeadAttention(query: Value, key: Value, value: Value, heads: Heads): Value {
  const group = heads.heads / heads.keyHeads;
  const repeat = (x: Value): Value => {
    if (group === 1) return x;
    const byHead = reshape(x, ['batch', 'width', heads.keyHeads, heads.size]);
    return reshape(concat(Array(group).fill(byHead)), query.shape);
  };
  return apply('com.microsoft:MultiHeadAttention', [query, repeat(key), repeat(value)], query, {
    num_heads: heads.heads,
    scale: { float: heads.scale },
    unidirectional: 1,
  });
}

const columns = shapeOf(layout, 1, 2);
const futureMask = aboveDiagonal(
  expand(constant(Number.NEGATIVE_INFINITY), concat([columns, columns]), ['width', 'width']),
);

/** In plain operators, which have gradients. */
export const plainAttention: Attention = overRows((query, key, value, heads) => {
  const byHead = (x: Value, group: number): Value =>
    reshape(x, ['batch', 'width', heads.keyHeads, group, heads.size]);
  const q = transpose(
    byHead(mul(query, heads.scale), heads.heads / heads.keyHeads),
    [0, 2, 3, 1, 4],
  );
  const k = transpose(byHead(key, 1), [0, 2, 3, 4, 1]);
  const v = transpose(byHead(value, 1), [0, 2, 3, 1, 4]);
  const weights = softmax(add(matmul(q, k), futureMask));
  return transpose(matmul(weights, v), [0, 3, 1, 2, 4]);
});
