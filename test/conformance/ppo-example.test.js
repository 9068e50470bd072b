import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { spawnWatched, startServer, tcrm } from '../helpers/cli.js';
import { scratch } from '../helpers/models.js';
import { tool } from './oracle.js';

const example = (name, ...args) =>
  spawnWatched([
    tool('trainers/bin/python'),
    fileURLToPath(new URL(`../../examples/${name}`, import.meta.url)),
    ...args,
  ]).finished;

const folder = scratch();

t.test('a few steps of the PPO example, with each critic', async (t) => {
  t.match(await example('ppo/prepare.py', folder, '--steps', '60', '--attempts', '1000'), {
    code: 0,
  });
  for (const objective of ['tcrm', 'bradley-terry']) {
    const flags = [
      `--base=${join(folder, 'policy')}`,
      `--data=${join(folder, 'pairs.jsonl')}`,
      `--out=${join(folder, objective)}`,
      `--objective=${objective}`,
    ];
    t.match(await tcrm(['train', ...flags, '--learning-rate=1e-3', '--device=cpu']), { code: 0 });
  }

  const { code, stderr } = await example(
    'ppo/compare.py',
    folder,
    '--steps',
    '3',
    '--eval-every',
    '3',
    '--rollouts',
    '64',
    '--learning-rate',
    '5e-4',
  );
  t.equal(code, 0, code ? stderr : 'it runs');
  const logOf = (critic) =>
    readFileSync(join(folder, `${critic}.jsonl`), 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
  for (const critic of ['baseline', 'ordinary', 'frozen', 'full', 'lora']) {
    const lines = logOf(critic);
    const [first, last] = [lines[0], lines.at(-1)];
    t.ok(
      first.kl === 0 && last.kl > 0 && last.reward > first.reward,
      `${critic}: reward ${first.reward} to ${last.reward}`,
    );
  }
  // Until the first update, these three are one model on the same rollouts, in ONNX or in PyTorch.
  const [served, ...inTrainer] = ['frozen', 'full', 'lora'].map(logOf);
  for (const [start, firstStep] of inTrainer) {
    t.ok(Math.abs(start.reward - served[0].reward) < 1e-4, `${start.critic}: the same rewards`);
    const ratio = firstStep.critic_error / served[1].critic_error;
    t.ok(Math.abs(ratio - 1) < 1e-3, `${start.critic}: the same values`);
  }
  t.ok(readFileSync(join(folder, 'ppo.png')).length > 10_000);
});

t.test('the search example, on the same models, gives each method a like budget', async (t) => {
  const { url } = await startServer(t, [join(folder, 'tcrm')]);
  const flags = [`--url=${url}`, '--budgets=4', '--seeds=1'];
  const { code, stdout, stderr } = await example('search/beam_search.py', folder, ...flags);
  t.equal(code, 0, code ? stderr : 'it runs');
  const tokens = (method) => Number(stdout.match(`${method} \\| \\d+ \\| (\\d+)`)[1]);
  for (const method of ['majority vote', 'best-of-n', 'beam search']) {
    const ratio = tokens(method) / tokens('one sample');
    t.ok(ratio > 2 && ratio < 6, `${method} generates ${ratio} times the tokens of one sample`);
  }
});
