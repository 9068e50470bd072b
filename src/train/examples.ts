/** Pairs as tokens: split, filtered and dealt into batches. */
import type { Dropped } from '../data/entries.js';
import type { Pair } from '../data/pairs.js';
import { at, TcrmError } from '../errors.js';
import { Random } from '../random.js';
import type { Chat } from '../text/chat.js';
import { checkVocabulary, idsOf, type Truncation, truncate } from '../text/sequence.js';

export interface Response {
  ids: Int32Array;
  promptLength: number;
}

export interface Example {
  chosen: Response;
  rejected: Response;
}

export const lengthOf = ({ chosen, rejected }: Example): number =>
  Math.max(chosen.ids.length, rejected.ids.length);

/**
 * Pairs with one prompt stay on one side, or the held-out score would flatter the model. A prompt
 * too common to hold out whole, such as the empty one, says nothing about its pairs and is split.
 */
export function splitPairs(
  pairs: readonly Pair[],
  fraction: number,
  seed: number,
): { train: Pair[]; heldOut: Pair[] } {
  const wanted = Math.floor(pairs.length * fraction);
  const byPrompt = new Map<string, Pair[]>();
  for (const pair of pairs) {
    const key = JSON.stringify(pair.prompt);
    if (!byPrompt.has(key)) byPrompt.set(key, []);
    byPrompt.get(key)!.push(pair);
  }
  const groups = [...byPrompt.values()].flatMap((group) =>
    group.length > wanted ? group.map((pair) => [pair]) : [group],
  );

  const heldOut = new Set<Pair>();
  for (const group of new Random(seed, 'split').shuffled(groups)) {
    if (heldOut.size + group.length <= wanted) for (const pair of group) heldOut.add(pair);
  }
  return { train: pairs.filter((pair) => !heldOut.has(pair)), heldOut: [...heldOut] };
}

interface Encoding {
  maxLength: number;
  side: Truncation;
  vocabularySize: number;
}

export function encodePairs(
  pairs: readonly Pair[],
  chat: Chat,
  { maxLength, side, vocabularySize }: Encoding,
  dropped: Dropped,
): Example[] {
  const refuseAbove = side === 'none' ? maxLength : undefined;
  const encode = ({ place, prompt }: Pair, response: string) =>
    at(place, () => {
      const sequence = chat.encode(prompt, response, { refuseAbove });
      checkVocabulary(sequence, vocabularySize);
      return truncate(sequence, maxLength, side);
    });

  return pairs.flatMap((pair) => {
    try {
      const sequences = [encode(pair, pair.chosen), encode(pair, pair.rejected)];
      const [chosen, rejected] = sequences.map((sequence) => ({
        ids: Int32Array.from(idsOf(sequence)),
        promptLength: sequence.prompt.length,
      })) as [Response, Response];
      if (String(chosen.ids) !== String(rejected.ids)) return [{ chosen, rejected }];
      const cause = sequences.some(({ truncated }) => truncated) ? 'truncation' : 'the template';
      dropped.add(`${cause} makes the responses identical`);
    } catch (error) {
      if (!(error instanceof TcrmError && error.code === 'too_long')) throw error;
      dropped.add(`longer than ${maxLength} tokens`);
    }
    return [];
  });
}

/** The batch of each step from `firstStep` on, counted from 0. It depends on nothing else. */
export function* batches(
  examples: readonly Example[],
  { batch_size, seed }: { batch_size: number; seed: number },
  firstStep: number,
): Generator<Example[], never> {
  const stepsPerEpoch = Math.ceil(examples.length / batch_size);
  let order: Example[] | undefined;
  for (let step = firstStep; ; step++) {
    const [epoch, index] = [Math.floor(step / stepsPerEpoch), step % stepsPerEpoch];
    if (!order || index === 0) order = new Random(seed, 'epoch', epoch).shuffled(examples);
    yield order.slice(index * batch_size, (index + 1) * batch_size);
  }
}
