/** Text that a trainer has already put through the chat template, and perhaps padded. */
import type { Chat } from './chat.js';

/** The control tokens that `text` begins with, or ends with, from the edge inwards. */
function controlRun(text: string, pattern: RegExp, edge: 'start' | 'end'): string[] {
  const matches = [...text.matchAll(pattern)];
  const run: string[] = [];
  let length = 0;
  for (const { 0: token, index } of edge === 'start' ? matches : matches.reverse()) {
    if ((edge === 'start' ? index : text.length - index - token.length) !== length) break;
    run.push(token);
    length += token.length;
  }
  return run;
}

const lengthOf = (tokens: readonly string[]): number => tokens.join('').length;

/**
 * Removes padding, leaves exactly one BOS if the template writes one, and ends the text where the
 * model reads its reward. The policy's own pad and stop tokens may not be the model's.
 */
export function cleanTemplated(text: string, chat: Chat): string {
  const { bos_token = '' } = chat.tokenizer.namedTokens;
  const body = withModelEnding(withoutLeadingPadding(text, chat), chat);
  return body && (chat.frame.sample.startsWith(bos_token) ? bos_token : '') + body;
}

const endOfTurnOf = ({ tokenizer, settings }: Chat): string =>
  tokenizer.controlText(settings.end_of_turn_id ?? -1) ?? '';

/** Whether the template has no use for `token` around a question and its answer. */
const isForeign = (token: string, { frame }: Chat): boolean => !frame.sample.includes(token);

function withoutLeadingPadding(text: string, chat: Chat): string {
  const { bos_token, eos_token, pad_token } = chat.tokenizer.namedTokens;
  const run = controlRun(text, chat.tokenizer.controlPattern, 'start');
  const first = run.findIndex((token, index) => {
    if ([bos_token, eos_token, pad_token, endOfTurnOf(chat)].includes(token)) return false;
    // A foreign token that stands once, right before the text, is some other role's marker.
    return !isForeign(token, chat) || (index === run.length - 1 && token !== run[index - 1]);
  });
  return text.slice(lengthOf(first < 0 ? run : run.slice(0, first)));
}

function withModelEnding(text: string, chat: Chat): string {
  const { frame, tokenizer } = chat;
  const { eos_token, pad_token } = tokenizer.namedTokens;
  const run = controlRun(text, tokenizer.controlPattern, 'end');
  const endOfTurn = endOfTurnOf(chat);
  // The run is in order from the edge, so the token that stopped the rollout is the last such.
  const stop = run.findLastIndex((token) => token === endOfTurn || isForeign(token, chat));
  const body = text.slice(0, text.length - lengthOf(run.slice(0, stop + 1)));

  const isPadding = run[stop] === pad_token && pad_token !== eos_token && pad_token !== endOfTurn;
  const stopped = stop < 0 || isPadding || !body ? body : body + endOfTurn;

  // The text may have the template's whole ending, with or without padding after it.
  const whole = [body, stopped].find((candidate) => candidate.endsWith(frame.ending));
  return whole ? whole.slice(0, whole.length - frame.ending.length) + frame.closing : stopped;
}

export function isTemplated(prompt: string, { tokenizer, frame }: Chat): boolean {
  const cue = frame.generationPrompt;
  return prompt.search(tokenizer.controlPattern) === 0 || (/\S/.test(cue) && prompt.endsWith(cue));
}

export function withoutStopTokens(response: string, { tokenizer }: Chat): string {
  const stops = controlRun(response, tokenizer.controlPattern, 'end');
  return response.slice(0, response.length - lengthOf(stops));
}
