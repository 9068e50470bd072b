/**
 * Carries "this is only text" through a chat template, so that a message cannot forge a control
 * token. A noncharacter works as a backslash does: it marks what follows, and itself, as literal.
 */
const ESCAPE = '\uFDD0';

export function markLiterals(text: string, controlTokens: RegExp | undefined): string {
  const doubled = text.replaceAll(ESCAPE, ESCAPE + ESCAPE);
  return controlTokens ? doubled.replace(controlTokens, `${ESCAPE}$&`) : doubled;
}

/** The text without its marks, and the positions that were marked. */
export function unmarkLiterals(marked: string): { text: string; literals: Set<number> } {
  const literals = new Set<number>();
  const text = marked.replace(/\uFDD0(.?)/gs, (_, next: string, index: number) => {
    literals.add(index - literals.size);
    return next;
  });
  return { text, literals };
}
