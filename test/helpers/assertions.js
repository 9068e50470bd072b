/** The largest difference, as a share of the largest expected value. */
export function relativeError(actual, expected) {
  const flatten = (values) =>
    typeof values === 'number' ? [values] : [...values].flatMap(flatten);
  const [got, wanted] = [flatten(actual), flatten(expected)];
  if (got.length !== wanted.length || wanted.length === 0) return Number.POSITIVE_INFINITY;
  const scale = wanted.reduce((most, value) => Math.max(most, Math.abs(value)), 1e-30);
  return wanted.reduce((most, value, i) => Math.max(most, Math.abs(got[i] - value)), 0) / scale;
}

export function assertClose(t, actual, expected, tolerance, label = 'values agree') {
  const error = relativeError(actual, expected);
  t.ok(error <= tolerance, `${label}: error ${error.toExponential(1)}, within ${tolerance}`);
}
