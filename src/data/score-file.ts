/** Adds a reward to each row of a file, a batch at a time. */
import type { ScoreRequest } from '../api/requests.js';
import type { ScoreResponse } from '../api/responses.js';
import { locate, quote, TcrmError } from '../errors.js';
import type { Truncation } from '../text/sequence.js';
import type { Dropped, Entry } from './entries.js';
import type { Row } from './row.js';

export interface Scoring {
  score(request: ScoreRequest): Promise<ScoreResponse>;
  field: string;
  truncate: Truncation | undefined;
  dropped: Dropped;
  onTruncated(): void;
}

const BATCH_ROWS = 64;

/** Yields JSON lines, in the order of the rows. */
export async function* scoredLines(
  entries: AsyncIterable<Entry>,
  scoring: Scoring,
): AsyncGenerator<string> {
  let batch: Entry[] = [];
  for await (const entry of entries) {
    if (Object.hasOwn(entry.row.fields, scoring.field)) {
      throw new TcrmError(
        `${entry.row.place}: the row already has ${quote(scoring.field)}; choose another --field`,
      );
    }
    if (batch.push(entry) < BATCH_ROWS) continue;
    yield* await linesOf(batch, scoring);
    batch = [];
  }
  yield* await linesOf(batch, scoring);
}

function itemsOf(entry: Entry): Extract<ScoreRequest, { items: unknown }>['items'] {
  if (entry.kind === 'ids')
    return [{ input_ids: entry.input_ids, prompt_length: entry.prompt_length }];
  const conversations =
    entry.kind === 'comparison' ? [...entry.chosen, ...entry.rejected] : [entry.messages];
  return conversations.map((messages) => ({ messages }));
}

async function linesOf(batch: readonly Entry[], scoring: Scoring): Promise<string[]> {
  try {
    const { results } = await scoring.score({
      items: batch.flatMap(itemsOf),
      truncate: scoring.truncate,
    });
    return batch.map((entry) => {
      const own = results.splice(0, itemsOf(entry).length);
      if (own.some(({ truncated }) => truncated)) scoring.onTruncated();
      return withField(
        entry.row,
        scoring.field,
        shaped(
          entry,
          own.map(({ reward }) => reward),
        ),
      );
    });
  } catch (error) {
    if (!(error instanceof TcrmError && /^items\[\d+\]: /.test(error.message))) throw error;
    if (batch.length > 1) {
      const lines: string[] = [];
      for (const entry of batch) lines.push(...(await linesOf([entry], scoring)));
      return lines;
    }
    if (error.code !== 'too_long') throw locate(error, batch[0]!.row.place);
    scoring.dropped.add('too long for the model; --truncate would score them');
    return [];
  }
}

/** A comparison's rewards have the shape of its answers. */
function shaped(entry: Entry, rewards: number[]): unknown {
  if (entry.kind !== 'comparison') return rewards[0];
  const [chosen, rejected] = [
    rewards.slice(0, entry.chosen.length),
    rewards.slice(entry.chosen.length),
  ];
  return entry.isList ? { chosen, rejected } : { chosen: chosen[0], rejected: rejected[0] };
}

function withField({ json, fields }: Row, name: string, value: unknown): string {
  // A line break in JSON is never inside a string.
  const line =
    json
      ?.split(/[\r\n]/)
      .map((part) => part.trim())
      .join('') ?? toJson(fields);
  return `${line.slice(0, -1)},${JSON.stringify(name)}:${JSON.stringify(value)}}\n`;
}

/** As `JSON.stringify`, which refuses the big integers that Parquet has. */
function toJson(value: unknown): string {
  if (typeof value === 'bigint') return String(value);
  if (Array.isArray(value)) return `[${value.map(toJson).join()}]`;
  if (value?.constructor !== Object) return JSON.stringify(value) ?? 'null';
  return `{${Object.entries(value as object)
    .map(([key, part]) => `${JSON.stringify(key)}:${toJson(part)}`)
    .join()}}`;
}
