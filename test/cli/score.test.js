import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { launch, startServer, tcrm } from '../helpers/cli.js';
import { exportBundle } from '../helpers/graphs.js';
import { scratch, tinyCheckpoint, writeLines } from '../helpers/models.js';
import { parquetPath } from '../helpers/parquet.js';
import { eventually } from '../helpers/processes.js';

const bundle = await exportBundle(await tinyCheckpoint());
const { url, post } = await startServer(t, [bundle, '--device', 'cpu']);
const rewardOf = async (response) =>
  (await post('/score', { prompt: 'Q', response })).results[0].reward;
const [a, b, ab] = [await rewardOf('a'), await rewardOf('b'), await rewardOf('a\n\nb')];
const score = (...args) => tcrm(['score', '--url', url, ...args]);

t.test('each shape of row keeps its fields and gains its reward', async (t) => {
  const cases = [
    [{ id: 'x\u009B', prompt: 'Q', response: 'a' }, a],
    [
      {
        messages: [
          { role: 'user', content: 'Q' },
          { role: 'assistant', content: 'b' },
        ],
      },
      b,
    ],
    [
      { prompt: 'Q', chosen: 'a', rejected: 'b' },
      { chosen: a, rejected: b },
    ],
    [
      { prompt: 'Q', chosen: ['a'], rejected: ['b', 'a'] },
      { chosen: [a], rejected: [b, a] },
    ],
    [{ problem: 'Q', steps: ['a', 'b'], label: -1 }, ab],
  ];
  const file = writeLines([
    { prompt: 'Q', response: 'x'.repeat(300) },
    ...cases.map(([row]) => row),
  ]);
  const { code, stdout, stderr } = await score(file);
  t.same(
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
    cases.map(([row, reward]) => ({ ...row, reward })),
  );
  t.notMatch(stdout, '\u009B');
  t.match({ code, stderr }, { code: 0, stderr: /Scored 5 rows.\nDropped 1: too long/ });
  t.match(
    await tcrm(['score', file, '--model', bundle, '--device', 'cpu', '--truncate', 'right']),
    { stderr: /Scored 6 rows, 1 of them truncated/ },
  );
});

t.test('nested messages and large integers come through whole', async (t) => {
  const fields = '"id":9007199254740993,"prompt":[{"role":"user","content":"Q"}],"response":"a"';
  const json = join(scratch(), 'a.json');
  writeFileSync(json, `[{\r\n  ${fields}\n}]`);
  for (const file of [json, parquetPath('nested')])
    t.equal((await score(file)).stdout, `{${fields},"reward":${a}}\n`);
});

t.test('standard input is scored as it comes', async (t) => {
  const { child, output, finished } = launch([
    'score',
    '-',
    '--url',
    url,
    '--field',
    'r',
    '--column',
    'response=answer',
  ]);
  child.stdin.write('{"prompt":"Q","answer":"a"}\n'.repeat(100));
  await t.resolves(
    eventually(() => output.stdout.startsWith(`{"prompt":"Q","answer":"a","r":${a}}\n`)),
  );
  child.stdin.end();
  t.match(await finished, { code: 0, stderr: /Scored 100 rows/ });
});

t.test('a clash or a bad row is refused with its line', async (t) => {
  const good = { prompt: 'Q', response: 'a' };
  t.match(await score(writeLines([{ ...good, reward: 1 }])), {
    code: 1,
    stderr: /jsonl:1: the row already has "reward"; choose another --field/,
  });
  t.match(await score(writeLines([good, { input_ids: [999] }])), {
    code: 1,
    stderr: /jsonl:2: .*outside the model's vocabulary/,
  });
});
