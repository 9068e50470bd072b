/** A response as the pieces to show, for the explorer and for the terminal. */

interface Curve {
  offsets: readonly (readonly [number, number])[];
  increments: readonly number[];
}

export interface Segment {
  /** Empty for the closing tokens. */
  text: string;
  /** Its last token, and the sum of its tokens' increments. Absent for text that the template dropped. */
  token?: number;
  increment: number;
}

/** A token with no text of its own, such as the start of an emoji, joins the next one that has some. */
export function segmentsOf(response: string, { offsets, increments }: Curve): Segment[] {
  const points = [...response];
  const segments: Segment[] = [];
  let [shown, increment] = [0, 0];
  const showUpTo = (position: number): void => {
    if (position > shown)
      segments.push({ text: points.slice(shown, position).join(''), increment: 0 });
  };
  offsets.forEach(([start, end], token) => {
    increment += increments[token]!;
    if (start === end && token < offsets.length - 1) return;
    showUpTo(start === end ? points.length : start);
    segments.push({ text: points.slice(start, end).join(''), token, increment });
    [shown, increment] = [start === end ? points.length : end, 0];
  });
  showUpTo(points.length);
  return segments;
}

/** The first increment is a level and not a change, so it does not set the scale of the colours. */
export function colourScale(segments: readonly Segment[]): number {
  const changes = segments.filter(({ token }) => token !== undefined).slice(1);
  return changes.reduce((most, { increment }) => Math.max(most, Math.abs(increment)), 1e-9);
}

export const signed = (value: number): string => (value < 0 ? '' : '+') + value.toFixed(2);
