/** The boxes in which responses are typed. */
import { byId, html } from './dom.js';

const container = byId('responses');

export const typedResponses = (): string[] =>
  [...container.querySelectorAll('textarea')].map(({ value }) => value);

export function showEditors(responses: readonly string[]): void {
  const editors = responses.map((value, index) => {
    const name = `Response ${index + 1}`;
    const remove = html(
      'button',
      { type: 'button', class: 'remove', 'aria-label': `Remove ${name.toLowerCase()}` },
      'Remove',
    );
    remove.hidden = responses.length === 1;
    remove.addEventListener('click', () => {
      showEditors(typedResponses().toSpliced(index, 1));
      byId('add').focus();
    });
    return html(
      'div',
      { class: 'editor' },
      html('label', {}, name, Object.assign(html('textarea', { rows: 5 }), { value })),
      remove,
    );
  });
  container.replaceChildren(...editors);
}

byId('add').addEventListener('click', () => {
  showEditors([...typedResponses(), '']);
  container.lastElementChild!.querySelector('textarea')!.focus();
});
