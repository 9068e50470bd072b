import { CPU } from '../../dist/engine/device.js';
import { findModel } from '../../dist/model/source.js';
import { Random } from '../../dist/random.js';
import { SILENT } from '../../dist/reporter.js';
import { writeArtifacts } from '../../dist/train/artifacts.js';
import { openBase } from '../../dist/train/base.js';
import { settingsSchema } from '../../dist/train/settings.js';
import { initialState } from '../../dist/train/train.js';
import { Trainer } from '../../dist/train/trainer.js';
import { scratch } from './models.js';

export async function openTrainer(t, checkpoint, given = {}) {
  const settings = settingsSchema.parse(given);
  const base = await openBase(await findModel(checkpoint, undefined, SILENT), [], 0);
  const artifacts = await writeArtifacts(scratch(), base.network, settings);
  const options = { device: CPU, threads: 1 };
  const trainer = await Trainer.open(artifacts, await initialState(base), settings, options);
  t.teardown(() => trainer.close());
  return { trainer, settings, artifacts };
}

/** Ragged pairs from few tokens, so that prefixes and embeddings repeat. One response has one token. */
export function randomPairs(seed, count = 5) {
  const random = new Random(seed);
  const ids = (length) => Array.from({ length }, () => random.integer(12));
  return Array.from({ length: count }, (_, pair) => {
    const prompt = ids(1 + random.integer(6));
    const response = (own) => ({ ids: [...prompt, ...own], promptLength: prompt.length });
    const start = ids(random.integer(3));
    return {
      chosen: response([...start, 20, ...ids(random.integer(14))]),
      rejected: response(pair === 0 ? [21] : [...start, 21, ...ids(random.integer(14))]),
    };
  });
}

/** The loss, then each gradient's product with a fixed random direction: small enough to store. */
export function gradientSummary(loss, gradients) {
  const projections = Object.keys(gradients)
    .sort()
    .map((name) => {
      const random = new Random('direction', name);
      return gradients[name].reduce((total, value) => total + value * (random.uniform() - 0.5), 0);
    });
  return [loss, ...projections];
}
