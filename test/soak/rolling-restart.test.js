import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { tool } from '../conformance/oracle.js';
import { spawnWatched, startServer } from '../helpers/cli.js';
import { scratch } from '../helpers/models.js';
import { eventually } from '../helpers/processes.js';
import { FLAGS, itemPool, size } from './load.js';

const ROUNDS = size(5, 1);

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

async function startProxy(t, upstreams) {
  const [folder, port] = [scratch(), await freePort()];
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${name};`,
  );
  const servers = upstreams.map(({ url }) => `server ${new URL(url).host} fail_timeout=1s;`);
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid nginx.pid; events {}
     http {
       ${temporary.join(' ')}
       log_format status $status; access_log access.log status;
       upstream tcrm { ${servers.join(' ')} keepalive 32; }
       server {
         listen 127.0.0.1:${port};
         location / { proxy_pass http://tcrm; proxy_http_version 1.1; proxy_set_header Connection ""; }
       }
     }`,
  );
  const proxy = spawnWatched([
    tool('bin/nginx'),
    '-p',
    folder,
    '-c',
    'nginx.conf',
    '-e',
    'error.log',
  ]);
  t.teardown(() => proxy.child.kill() && proxy.finished);
  const url = `http://127.0.0.1:${port}`;
  await eventually(() =>
    fetch(`${url}/ready`).then(
      ({ ok }) => ok,
      () => false,
    ),
  );
  return {
    url,
    statuses: () => readFileSync(join(folder, 'access.log'), 'utf8').trim().split('\n'),
  };
}

t.test(`two replicas behind nginx are restarted in turn, ${ROUNDS} times each`, async (t) => {
  const pool = join(scratch(), 'pool.json');
  writeFileSync(pool, JSON.stringify(await itemPool(t, 200)));
  const start = (...flags) => startServer(t, [...FLAGS, '--cache-bytes', '0', ...flags]);
  const replicas = [await start(), await start()];
  const proxy = await startProxy(t, replicas);

  const script = fileURLToPath(new URL('python_load.py', import.meta.url));
  const load = spawnWatched([tool('trainers/bin/python'), script, proxy.url, pool]);
  try {
    await eventually(() => proxy.statuses().length > 100);
    for (let turn = 0; turn < 2 * ROUNDS; turn++) {
      const old = replicas[turn % 2];
      old.child.kill('SIGTERM');
      t.equal((await old.finished).code, 0);
      replicas[turn % 2] = await start('--port', new URL(old.url).port);
      await setTimeout(2000);
    }
  } finally {
    load.child.stdin.end();
  }

  const { code, stdout, stderr } = await load.finished;
  t.equal(code, 0, stderr);
  const { right, wrong } = JSON.parse(stdout);
  const retried = proxy.statuses().filter((status) => status !== '200').length;
  t.ok(
    right > 100 && wrong === 0,
    `none of ${right} calls was lost or wrong; the client repeated ${retried}`,
  );
});
