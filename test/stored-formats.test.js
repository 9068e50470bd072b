// The files in fixtures/format-1 were written by version 0.1.0. They must never be regenerated.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { assertClose } from './helpers/assertions.js';
import { tcrm } from './helpers/cli.js';
import { openScorer, outputsOf, scratch } from './helpers/models.js';
import { SEQUENCES } from './helpers/tables.js';

const stored = (name) => fileURLToPath(new URL(`fixtures/format-1/${name}`, import.meta.url));

/** What transformers gives for that checkpoint. */
const REWARD = 0.0024221986532211304;

async function assertIsTheModel(t, model) {
  const scorer = await openScorer(t, model);
  const { results } = await scorer.score({ prompt: 'Q', response: 'so good' });
  assertClose(t, results[0].reward, REWARD, 1e-4);
  t.has(scorer.info(), { coherent: true, training: { steps: 4 } });
}

t.test('a checkpoint', (t) => assertIsTheModel(t, stored('checkpoint')));
t.test('a bundle', (t) => assertIsTheModel(t, stored('bundle')));
t.test('a bundle with block attention', (t) => assertIsTheModel(t, stored('bundle-blocks')));

t.test('a bundle in int8', async (t) => {
  const curve = async (name) => outputsOf(await openScorer(t, stored(name)), SEQUENCES);
  assertClose(t, await curve('bundle-int8'), await curve('bundle'), 0.05);
});

t.test('a run that was interrupted', async (t) => {
  const out = join(scratch(), 'out');
  cpSync(stored('interrupted'), out, { recursive: true });
  const paths = ['--base', stored('base.json'), '--data', stored('pairs.jsonl'), '--out', out];
  const result = await tcrm([
    'train',
    ...paths,
    '--resume',
    '--max-steps',
    '4',
    '--learning-rate',
    '0.01',
    '--device',
    'cpu',
  ]);
  t.match(result, { code: 0, stderr: /2 of them done/ });
  await assertIsTheModel(t, out);
});
