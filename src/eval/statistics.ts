export const mean = (values: readonly number[]): number =>
  values.reduce((total, value) => total + value, 0) / values.length;

export const meanSquare = (values: readonly number[]): number => mean(values.map((x) => x * x));

export const rmsDifference = (xs: readonly number[], ys: readonly number[]): number =>
  Math.sqrt(meanSquare(xs.map((x, i) => x - ys[i]!)));

function centred(values: readonly number[]): number[] {
  const average = mean(values);
  return values.map((value) => value - average);
}

export const deviation = (values: readonly number[]): number =>
  Math.sqrt(meanSquare(centred(values)));

/** Pearson's, or null when one side never varies. */
export function correlation(xs: readonly number[], ys: readonly number[]): number | null {
  if ([xs, ys].some((values) => values.every((value) => value === values[0]))) return null;
  const [x, y] = [centred(xs), centred(ys)];
  return mean(x.map((value, i) => value * y[i]!)) / Math.sqrt(meanSquare(x) * meanSquare(y));
}

export interface Share {
  value: number;
  /** Wilson's 95% interval. */
  interval: [number, number];
}

/** Each credit is from 0 to 1. Partial credit varies less, so its interval errs on the wide side. */
export function share(credits: readonly number[]): Share {
  const [value, spread] = [mean(credits), 1.96 ** 2 / credits.length];
  const centre = (value + spread / 2) / (1 + spread);
  const half = Math.sqrt(spread * value * (1 - value) + spread ** 2 / 4) / (1 + spread);
  return { value, interval: [Math.max(0, centre - half), Math.min(1, centre + half)] };
}
