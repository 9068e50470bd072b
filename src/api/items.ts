/** An item of a request, as the sequence that the model scores. */
import { TcrmError } from '../errors.js';
import type { Chat } from '../text/chat.js';
import { messagesOf, textOf } from '../text/messages.js';
import { checkVocabulary, type Sequence, type Truncation, truncate } from '../text/sequence.js';
import type { Message } from '../text/template.js';
import { type CommonOptions, type Item, LIMITS } from './requests.js';

export interface Encoding extends CommonOptions {
  truncate: Truncation;
  separator?: string;
  maxLength: number;
  vocabularySize: number;
}

export function encodeItem(item: Item, chat: Chat, encoding: Encoding): Sequence {
  const sequence =
    'input_ids' in item ? fromIds(item, chat, encoding) : fromText(item, chat, encoding);
  checkVocabulary(sequence, encoding.vocabularySize);
  return truncate(sequence, encoding.maxLength, encoding.truncate);
}

type IdsItem = Extract<Item, { input_ids: unknown }>;
type TextItem = Exclude<Item, IdsItem>;

function fromIds({ input_ids, prompt_length }: IdsItem, chat: Chat, encoding: Encoding): Sequence {
  if (prompt_length === undefined) {
    const sequence = chat.fromIds(input_ids, 1, encoding.partial);
    if (encoding.truncate !== 'left') return sequence;
    // With no boundary to go by, left truncation takes everything for prompt.
    return { ...sequence, prompt: sequence.prompt.concat(sequence.response), response: [] };
  }
  if (prompt_length > input_ids.length - (encoding.partial ? 0 : 1)) {
    throw new TcrmError(
      `prompt_length: ${prompt_length} leaves no response among ${input_ids.length} input_ids; ` +
        'send the prompt and the response together',
    );
  }
  return chat.fromIds(input_ids, prompt_length, encoding.partial);
}

function fromText(item: TextItem, chat: Chat, encoding: Encoding): Sequence {
  const { prompt, response } = conversationOf(item, encoding.separator);
  const characters = prompt.reduce((total, { content }) => total + content.length, response.length);
  if (characters > LIMITS.characters) {
    // Truncation would not help: the text must be tokenised before it can be cut.
    throw new TcrmError(
      `${characters} characters exceed the limit of ${LIMITS.characters}; shorten the text`,
      'too_long',
    );
  }
  return chat.encode(prompt, response, {
    partial: encoding.partial,
    parseSpecialTokens: encoding.special_tokens === 'parse',
    refuseAbove: encoding.truncate === 'none' ? encoding.maxLength : undefined,
  });
}

function conversationOf(item: TextItem, separator = ''): { prompt: Message[]; response: string } {
  if ('response' in item)
    return { prompt: messagesOf(item.prompt), response: textOf(item.response) };
  if ('steps' in item) {
    // Measured first: many steps and a long separator would make a huge string.
    if ((item.steps.length - 1) * separator.length > LIMITS.characters) {
      throw new TcrmError(
        `steps: more than ${LIMITS.characters} characters when joined`,
        'too_long',
      );
    }
    return { prompt: messagesOf(item.prompt), response: item.steps.join(separator) };
  }
  const prompt = messagesOf(item.messages);
  const last = prompt.pop()!;
  if (last.role === 'assistant') return { prompt, response: last.content };
  throw new TcrmError(
    `messages: the last one is the ${last.role}'s; end with the assistant's response to be scored`,
  );
}
