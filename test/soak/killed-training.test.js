import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import t from 'tap';
import { launch } from '../helpers/cli.js';
import { scratch, tinyCheckpoint, writeLines } from '../helpers/models.js';
import { logOf } from '../helpers/training.js';

const base = await tinyCheckpoint();
const data = writeLines(
  Array.from({ length: 100 }, (_, i) => ({
    prompt: `Q${i}`,
    chosen: `good ${i}`,
    rejected: 'bad',
  })),
);
const weightsOf = (out) => readFileSync(join(out, 'model.safetensors'));

t.test(
  'a run that is killed, again and again, ends with the weights of an unbroken one',
  async (t) => {
    const start = (out) => {
      const paths = ['--base', base, '--data', data, '--out', out];
      const flags =
        '--resume --max-steps 150 --batch-size 2 --save-every 1 --threads 1 --device cpu';
      return launch(['train', ...paths, ...flags.split(' ')]);
    };
    const [unbroken, out] = [join(scratch(), 'out'), join(scratch(), 'out')];
    await start(unbroken).finished;
    const moments = [
      [/Pairs:/, 20],
      [/Training a/, 250],
      [/Training a/, 400],
      [/Training a/, 330],
    ];
    for (const [line, delay] of moments) {
      const { child, printed, finished } = start(out);
      await printed(line).then(() => setTimeout(delay));
      child.kill('SIGKILL');
      await finished;
    }
    t.match(await start(out).finished, { code: 0 });
    t.ok(weightsOf(out).equals(weightsOf(unbroken)));
    t.same(logOf(out), logOf(unbroken));
  },
);
