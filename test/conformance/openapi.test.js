import { fileURLToPath } from 'node:url';
import t from 'tap';
import { spawnWatched, startServer } from '../helpers/cli.js';
import { scratch } from '../helpers/models.js';
import { tool } from './oracle.js';

const CHECKS = [
  'not_a_server_error',
  'status_code_conformance',
  'content_type_conformance',
  'response_schema_conformance',
  'negative_data_rejection',
];

t.test('schemathesis finds no 5xx, and no mismatch with the OpenAPI file', async (t) => {
  const { url } = await startServer(t, ['--device', 'cpu', '--log-level', 'error']);
  const file = fileURLToPath(new URL('../../openapi/openapi.json', import.meta.url));
  const size = process.env.SOAK
    ? ['--max-examples', '300']
    : ['--max-examples', '15', '--phases', 'examples,fuzzing'];
  const command = [
    tool('venv/bin/schemathesis'),
    'run',
    file,
    '--url',
    url,
    '--checks',
    CHECKS.join(),
    '--seed',
    '1',
    '--no-color',
    ...size,
  ];
  const { code, stdout } = await spawnWatched(command, {}, scratch()).finished;
  t.equal(code, 0, code ? stdout : /\d+ generated.*/.exec(stdout)[0]);
});
