import type { Settings } from './settings.js';

const DECAYS: Record<Settings['schedule'], (progress: number) => number> = {
  linear: (progress) => 1 - progress,
  cosine: (progress) => (1 + Math.cos(Math.PI * progress)) / 2,
  constant: () => 1,
};

/** The share of the peak learning rate at `step`, which counts from 1. No step gets zero. */
export function rateFactor(
  step: number,
  totalSteps: number,
  { schedule, warmup_ratio }: Pick<Settings, 'schedule' | 'warmup_ratio'>,
): number {
  const warmup = Math.ceil(totalSteps * warmup_ratio);
  if (step <= warmup) return step / warmup;
  return DECAYS[schedule]((step - 1 - warmup) / (totalSteps - warmup));
}
