import { join } from 'node:path';
import t from 'tap';
import { CPU, explainFault } from '../../dist/engine/device.js';
import { EngineProcess } from '../../dist/engine/process.js';
import { exportBundle } from '../helpers/graphs.js';
import { tinyCheckpoint } from '../helpers/models.js';

t.test('the model runs in another process, which is replaced when it dies', async (t) => {
  const engine = new EngineProcess({
    path: join(await exportBundle(await tinyCheckpoint()), 'model.onnx'),
    device: CPU,
  });
  t.teardown(() => engine.close());
  const expected = await engine.run([[1, 2, 3]]);
  await t.rejects(engine.run([[9999]]), { code: 'inference_failed' });

  const { pid } = engine;
  process.kill(pid, 'SIGKILL');
  await t.rejects(engine.run([[1, 2, 3]]), /engine process ended \(SIGKILL\)/);
  t.same(await engine.run([[1, 2, 3]]), expected);

  const replacement = engine.pid;
  t.not(replacement, pid);
  await engine.close();
  t.throws(() => process.kill(replacement, 0), { code: 'ESRCH' });
  await t.rejects(engine.run([[1]]), { code: 'not_ready' });
});

t.test("CUDA's failure is put in plain words", async (t) => {
  const missing = (library) =>
    `Failed to load library with error: ${library}: cannot open shared object file: No such file`;
  t.equal(
    explainFault(missing('/x/libonnxruntime_providers_shared.so')),
    'the CUDA provider is not installed',
  );
  t.equal(explainFault(missing('libcudnn.so.9')), 'libcudnn.so.9 was not found');
  t.equal(
    explainFault('\x1b[1;31mCUDA failure 100:\n no device\x1b[m\n'),
    'CUDA failure 100: no device',
  );
});
