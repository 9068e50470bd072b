/** The TCRM loss, as part of the graph. docs/method.md has the formulas. */
import { Tensor } from 'onnxruntime-node';
import { int32, packRows } from '../engine/rows.js';
import { input, type Value } from '../onnx/graph.js';
import { add, gather, mul, softplus, square, stopGradient, sub, sum } from '../onnx/ops.js';
import type { Example } from './examples.js';
import type { Settings } from './settings.js';

export type LossSettings = Pick<
  Settings,
  'smoothness' | 'lookahead' | 'reduction' | 'prompt_value' | 'center_rewards_coefficient'
>;

/** The row of each pair's final rewards. */
const chosenRows = input('chosen_rows', 'int32', ['pairs']);
const rejectedRows = input('rejected_rows', 'int32', ['pairs']);
/** One term for each `r_k` before a response's end: the rows of `r_k`, `r_{k+1}` and `r_K`. */
const currentRows = input('current_rows', 'int32', ['terms']);
const nextRows = input('next_rows', 'int32', ['terms']);
const finalRows = input('final_rows', 'int32', ['terms']);
const termWeights = input('term_weights', 'float32', ['terms']);
/** One over the pairs in the whole step, so that the parts of a step add up to its mean. */
const pairWeight = input('pair_weight', 'float32', []);

export const METRICS = ['loss', 'pairwise', 'smoothness', 'lookahead'] as const;

/** `-log sigmoid(chosen - rejected)` */
const pairwiseLoss = (chosen: Value, rejected: Value): Value => softplus(sub(rejected, chosen));

/** `(r - sg target)^2` */
const regression = (reward: Value, target: Value): Value =>
  mul(square(sub(reward, stopGradient(target))), termWeights);

export function tcrmLoss(
  outputs: Value,
  settings: LossSettings,
): Record<(typeof METRICS)[number] | 'margins', Value> {
  const at = (rows: Value): Value => gather(outputs, rows);
  const perPair = (terms: Value): Value => mul(sum(terms), pairWeight);
  const [chosen, rejected, current] = [at(chosenRows), at(rejectedRows), at(currentRows)];

  const pairwise = perPair(pairwiseLoss(chosen, rejected));
  const smoothness = perPair(regression(current, at(nextRows)));
  const lookahead = perPair(regression(current, at(finalRows)));
  const centring = perPair(square(add(chosen, rejected)));
  const loss = [
    mul(smoothness, settings.smoothness),
    mul(lookahead, settings.lookahead),
    mul(centring, settings.center_rewards_coefficient),
  ].reduce((total, term) => add(total, term), pairwise);
  return { loss, pairwise, smoothness, lookahead, margins: sub(chosen, rejected) };
}

export const float32 = (value: number): Tensor => new Tensor('float32', [value], []);

/** The graph's inputs for `examples`, which are some or all of a step's `pairsInStep`. */
export function lossFeeds(
  examples: readonly Example[],
  pairsInStep: number,
  settings: LossSettings,
): Record<string, Tensor> {
  const responses = examples.flatMap(({ chosen, rejected }) => [chosen, rejected]);
  const { feeds, rowsOf } = packRows(responses.map(({ ids }) => ids));

  const terms = responses.flatMap(({ promptLength }, index) => {
    const curve = rowsOf[index]!.subarray(promptLength - (settings.prompt_value ? 1 : 0));
    const weight = settings.reduction === 'mean' ? 1 / (curve.length - 1) : 1;
    return [...curve.subarray(0, -1)].map((current, k) => {
      return { current, next: curve[k + 1]!, final: curve.at(-1)!, weight };
    });
  });
  return {
    ...feeds,
    chosen_rows: int32(examples.map((_, pair) => rowsOf[2 * pair]!.at(-1)!)),
    rejected_rows: int32(examples.map((_, pair) => rowsOf[2 * pair + 1]!.at(-1)!)),
    current_rows: int32(terms.map(({ current }) => current)),
    next_rows: int32(terms.map(({ next }) => next)),
    final_rows: int32(terms.map(({ final }) => final)),
    term_weights: new Tensor(Float32Array.from(terms, ({ weight }) => weight)),
    pair_weight: float32(1 / pairsInStep),
  };
}
