/** A response as steps, and the token at which each step is judged. */
import type { Span } from './offsets.js';

/** Each step's span in the steps joined by `separator`. */
export function stepSpans(steps: readonly string[], separator: string): Span[] {
  let start = 0;
  return steps.map((step) => {
    const span: Span = [start, start + step.length];
    start = span[1] + separator.length;
    return span;
  });
}

/**
 * A step ends at the token that holds the end of its separator, and the last step at the final
 * token. If the template dropped that character, the nearest token before it stands in.
 */
export function stepEnds(steps: readonly Span[], tokens: readonly Span[]): number[] {
  let [next, holder] = [0, 0];
  return steps.map((_, index) => {
    const following = steps[index + 1];
    if (!following) return tokens.length - 1;
    for (let token = tokens[next]; token && token[0] < following[0]; token = tokens[++next]) {
      if (token[0] < token[1]) holder = next;
    }
    return holder;
  });
}
