import type { Manifest } from '../model/manifest.js';
import type { Chat } from './chat.js';
import { checkVocabulary, idsOf } from './sequence.js';

/** Two share a prompt and the lengths differ, so that one batch of them uses sharing and padding. */
const SAMPLES = [
  ['What is 17 + 25?', '17 + 25 = 42.'],
  ['What is 17 + 25?', 'First add the tens: 10 + 20 = 30.\n\nThen the ones: 7 + 5 = 11.\n\nSo 41.'],
  ['Name a colour.', 'Blue'],
] as const;

/** The inputs whose outputs a bundle records. */
export function sampleInputs(
  chat: Chat,
  { max_length, vocabulary_size }: Pick<Manifest, 'max_length' | 'vocabulary_size'>,
): number[][] {
  return SAMPLES.map(([content, response]) => {
    const sequence = chat.encode([{ role: 'user', content }], response);
    checkVocabulary(idsOf(sequence), vocabulary_size);
    return idsOf(sequence).slice(0, max_length);
  });
}
