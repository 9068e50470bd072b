/** Verdicts on reasoning steps, from the reward after each step and the reward before it. */
import { logSigmoid, sigmoid } from './curve.js';

export const STEP_METHODS = ['difference', 'sigmoid_difference', 'sigmoid_ratio'] as const;
export type StepMethod = (typeof STEP_METHODS)[number];

export const DEFAULT_STEP_METHOD: StepMethod = 'sigmoid_difference';

/** Each tolerates a small dip. */
export const DEFAULT_THRESHOLDS: Record<StepMethod, number> = {
  difference: -1,
  sigmoid_difference: -0.1,
  sigmoid_ratio: 0.8,
};

export const STEP_SCORES: Record<StepMethod, (after: number, before: number) => number> = {
  difference: (after, before) => after - before,
  sigmoid_difference: (after, before) => sigmoid(after) - sigmoid(before),
  // Capped, because JSON has no infinity.
  sigmoid_ratio: (after, before) =>
    Math.min(Math.exp(logSigmoid(after) - logSigmoid(before)), Number.MAX_VALUE),
};

interface Verdict {
  reward: number;
  probability: number;
  score: number;
  correct: boolean;
}

/** `ends[i]` is the token at which step `i` ends. The first step is measured from `r_0`. */
export function judgeSteps(
  rewards: readonly number[],
  ends: readonly number[],
  method: StepMethod,
  threshold: number,
): Verdict[] {
  return ends.map((end, step) => {
    const reward = rewards[end]!;
    const score = STEP_SCORES[method](reward, rewards[ends[step - 1] ?? 0]!);
    return { reward, probability: sigmoid(reward), score, correct: score > threshold };
  });
}
