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
 * model reads its reward. The policy's pad token is unknown here, so padding is any control token
 * at an edge that the template never writes, and any end-of-turn token but the one that closes.
 */
export function cleanTemplated(text: string, { tokenizer, frame, settings }: Chat): string {
  const endOfTurn = tokenizer.controlText(settings.end_of_turn_id ?? -1);
  const bos = tokenizer.namedTokens.bos_token;
  const isForeign = (token: string): boolean => !frame.sample.includes(token);

  const leading = controlRun(text, tokenizer.controlPattern, 'start');
  const first = leading.findIndex(
    (token) => !isForeign(token) && token !== endOfTurn && token !== bos,
  );
  const unpadded = text.slice(lengthOf(first < 0 ? leading : leading.slice(0, first)));

  const trailing = controlRun(unpadded, tokenizer.controlPattern, 'end');
  const closes = trailing.lastIndexOf(endOfTurn ?? '');
  const last = closes < 0 ? trailing.findIndex((token) => !isForeign(token)) : closes;
  let body = unpadded.slice(
    0,
    unpadded.length - lengthOf(last < 0 ? trailing : trailing.slice(0, last)),
  );

  // Where pad is EOS, a whole templated text gains an end-of-turn token after its ending.
  for (const ending of [frame.ending + (endOfTurn ?? ''), frame.ending]) {
    if (!body.endsWith(ending)) continue;
    body = body.slice(0, body.length - ending.length) + frame.closing;
    break;
  }
  return body && (bos && frame.sample.startsWith(bos) ? bos : '') + body;
}

export function isTemplated(prompt: string, { tokenizer, frame }: Chat): boolean {
  const cue = frame.generationPrompt;
  return prompt.search(tokenizer.controlPattern) === 0 || (/\S/.test(cue) && prompt.endsWith(cue));
}

export function withoutStopTokens(response: string, { tokenizer }: Chat): string {
  const stops = controlRun(response, tokenizer.controlPattern, 'end');
  return response.slice(0, response.length - lengthOf(stops));
}
