/** Preference pairs, from the shapes in which they are published. */
import { z } from 'zod';
import { at, TcrmError } from '../errors.js';
import { looseMessageSchema, messagesOf, textSchema } from '../text/messages.js';
import type { Message } from '../text/template.js';
import { validate } from '../validate.js';
import { readJsonLines } from './jsonl.js';

export interface Pair {
  place: string;
  prompt: Message[];
  chosen: string;
  rejected: string;
}

/** How many rows were left out, by reason. */
export class Dropped {
  readonly counts: Record<string, number> = {};

  add(reason: string): void {
    this.counts[reason] = (this.counts[reason] ?? 0) + 1;
  }
}

const textOrMessages = z.union([textSchema, z.array(looseMessageSchema)], {
  error: 'expected a string or a list of messages',
});
type TextOrMessages = z.output<typeof textOrMessages>;

const rowSchema = z.object(
  { prompt: textOrMessages.nullish(), chosen: textOrMessages, rejected: textOrMessages },
  { error: 'expected an object with "chosen" and "rejected" on each line' },
);

export async function readPairs(paths: readonly string[], dropped: Dropped): Promise<Pair[]> {
  const pairs: Pair[] = [];
  for (const path of paths) {
    for await (const { place, value } of readJsonLines(path)) {
      const row = at(place, () => validate(rowSchema, value));
      const [chosen, rejected] = (['chosen', 'rejected'] as const).map((field) =>
        at(`${place}: ${field}`, () => conversation(row.prompt ?? undefined, row[field])),
      ) as [Message[], Message[]];

      const [better, worse] = [chosen.pop(), rejected.pop()];
      if (better?.role !== 'assistant' || worse?.role !== 'assistant') {
        dropped.add("the last message is not the assistant's");
      } else if (JSON.stringify(chosen) !== JSON.stringify(rejected)) {
        dropped.add('the prompts differ');
      } else if (better.content === worse.content) {
        dropped.add('the responses are identical');
      } else {
        pairs.push({ place, prompt: chosen, chosen: better.content, rejected: worse.content });
      }
    }
  }
  return pairs;
}

function conversation(prompt: TextOrMessages | undefined, answer: TextOrMessages): Message[] {
  if (typeof answer !== 'string') {
    const messages = messagesOf(answer);
    // Many sets give the prompt and repeat it at the start of both conversations.
    const isWhole = prompt === undefined || messages[0]?.role !== 'assistant';
    return isWhole ? messages : [...messagesOf(prompt), ...messages];
  }
  if (typeof prompt === 'object')
    return [...messagesOf(prompt), { role: 'assistant', content: answer }];
  if (prompt === undefined || (TRANSCRIPT.test(prompt) && /\n\nAssistant: ?$/.test(prompt))) {
    return transcript((prompt ?? '') + answer);
  }
  return [...messagesOf(prompt), { role: 'assistant', content: answer }];
}

const TRANSCRIPT = /^\s*Human:/;

/** Anthropic's HH format: turns that begin "\n\nHuman: " or "\n\nAssistant: ". */
function transcript(text: string): Message[] {
  if (!TRANSCRIPT.test(text)) {
    throw new TcrmError('plain text needs a "prompt" beside it, which may be empty');
  }
  const [, ...parts] = `\n\n${text.trimStart()}`.split(/\n\n(Human|Assistant): ?/);
  return Array.from({ length: parts.length / 2 }, (_, turn) => ({
    role: parts[2 * turn] === 'Human' ? 'user' : 'assistant',
    content: parts[2 * turn + 1]!,
  }));
}
