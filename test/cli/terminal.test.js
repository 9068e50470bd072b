import t from 'tap';
import { fromEnvironment } from '../../dist/cli/flags.js';
import { terminalReporter } from '../../dist/cli/terminal.js';

t.test('progress estimates the rest from the work seen, as after a resume', async (t) => {
  const lines = [];
  let now = 0;
  const reporter = terminalReporter({ write: (text) => text && lines.push(text) }, () => now);
  for (const [seconds, done] of [
    [0, 40],
    [1, 41],
    [20, 50],
  ]) {
    now = 1000 * seconds;
    reporter.progress('Training', done, 100, 'loss 0.5');
  }
  t.same(lines, ['Training [##########----------] 50%, ETA 1m40s, loss 0.5\n']);
});

t.test("Kubernetes' variable for a service named tcrm is not a port", async (t) => {
  process.env.TCRM_PORT = 'tcp://127.0.0.1:8080';
  t.equal(fromEnvironment('port'), undefined);
  process.env.TCRM_PORT = '9000';
  t.equal(fromEnvironment('port'), '9000');
});
