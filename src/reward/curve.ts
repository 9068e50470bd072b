/** A curve is the model's output at each token of a response: `r_0 .. r_K`. */

/** `d_0 = r_0` and `d_k = r_k - r_{k-1}`, so they sum to the final reward. */
export function increments(rewards: readonly number[]): number[] {
  return rewards.map((reward, k) => reward - (rewards[k - 1] ?? 0));
}

export function logSigmoid(x: number): number {
  return Math.min(x, 0) - Math.log1p(Math.exp(-Math.abs(x)));
}

export function sigmoid(x: number): number {
  return Math.exp(logSigmoid(x));
}

/** The credit for ranking `ours` above `theirs`. A tie counts half. */
export const win = (ours: number, theirs: number): number => (Math.sign(ours - theirs) + 1) / 2;
