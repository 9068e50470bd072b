/** A curve as PPO's critic. */

/**
 * Generalised advantage estimation. `values[t]` is the value before token `t`; the reward arrives
 * with the last token, and the value after it is 0.
 */
export function gae(
  values: readonly number[],
  reward: number,
  gamma: number,
  lambda: number,
): { advantages: number[]; returns: number[] } {
  const advantages = Array<number>(values.length);
  for (let t = values.length - 1; t >= 0; t--) {
    const target = t === values.length - 1 ? reward : gamma * values[t + 1]!;
    advantages[t] = target - values[t]! + gamma * lambda * (advantages[t + 1] ?? 0);
  }
  return { advantages, returns: advantages.map((advantage, t) => advantage + values[t]!) };
}
