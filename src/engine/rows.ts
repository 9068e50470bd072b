/**
 * A batch as its distinct (prefix, token) rows, so that a shared prefix is computed once.
 * This is RadixMLP (Feil and Lipp, arXiv 2601.15013).
 */
import { Tensor } from 'onnxruntime-node';

export type Ids = readonly number[] | Int32Array;

export interface Rows {
  /** The inputs of the graphs in `model/`. */
  feeds: Record<string, Tensor>;
  /** For each sequence, the row of each of its tokens. */
  rowsOf: Int32Array[];
}

export const widthOf = (sequences: readonly Ids[]): number =>
  sequences.reduce((width, { length }) => Math.max(width, length), 0);

export const tokenCount = (sequences: readonly Ids[]): number =>
  sequences.reduce((total, { length }) => total + length, 0);

export const int32 = (values: Ids, shape = [values.length]): Tensor =>
  new Tensor('int32', Int32Array.from(values), shape);

export function packRows(sequences: readonly Ids[]): Rows {
  const width = widthOf(sequences);
  const shape = [sequences.length, width];
  const layout = new Int32Array(sequences.length * width);
  const isPadding = new Int32Array(layout.length).fill(1);
  const lists = { tokens: [], positions: [], parents: [], slots: [], repeats: [] };
  const { tokens, positions, parents, slots, repeats }: Record<keyof typeof lists, number[]> =
    lists;
  /** For each token, the row that it makes after each parent row. */
  const children = new Map<number, Map<number, number>>();

  const rowsOf = sequences.map((ids, sequence) => {
    const start = sequence * width;
    let parent = -1;
    ids.forEach((token, position) => {
      if (!children.has(token)) children.set(token, new Map());
      const byParent = children.get(token)!;
      if (byParent.has(parent)) repeats.push(start + position);
      else {
        byParent.set(parent, tokens.length);
        parents.push(parent < 0 ? tokens.length : parent);
        tokens.push(token);
        positions.push(position);
        slots.push(start + position);
      }
      parent = byParent.get(parent)!;
      layout[start + position] = parent;
    });
    isPadding.fill(0, start, start + ids.length);
    return layout.subarray(start, start + ids.length);
  });

  const feeds = {
    ...Object.fromEntries(Object.entries(lists).map(([name, list]) => [name, int32(list)])),
    layout: int32(layout, shape),
    is_padding: int32(isPadding, shape),
    last_rows: int32(rowsOf.map((rows) => rows.at(-1)!)),
    last_columns: int32(sequences.map(() => width - 1)),
    width: int32([width], []),
  };
  return { feeds, rowsOf };
}

/** How many leading sequences fit in `budget` padded tokens. One always does, however long. */
export function countFitting(lengths: Iterable<number>, budget: number): number {
  let [count, width] = [0, 0];
  for (const length of lengths) {
    width = Math.max(width, length);
    if (count > 0 && (count + 1) * width > budget) break;
    count++;
  }
  return count;
}
